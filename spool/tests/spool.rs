//! Files go in whole or in parts, within the quota, and leave nothing behind.
#![cfg(test)]

use std::time::Duration;

use bytes::Bytes;
use futures_util::{TryStreamExt, stream};
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, RngExt, SeedableRng};
use stoa_identity::Digest;
use stoa_spool::{FileRef, MAX_PARTS_AHEAD, PART_BYTES, Spool, SpoolError};
use tempfile::TempDir;

const NAME: Digest = Digest::from_bytes([7; 32]);
const PART: usize = PART_BYTES as usize;

fn noise(length: usize) -> (Bytes, FileRef) {
    let mut bytes = vec![0; length];
    StdRng::seed_from_u64(1).fill_bytes(&mut bytes);
    let tag = ["f".into(), Digest::of(&[&bytes]).to_string(), length.to_string(), "a/b".into()];
    (bytes.into(), FileRef::from_tags(&[tag.into()], "f").unwrap())
}

fn part_of(bytes: &Bytes, offset: u64) -> Bytes {
    bytes.slice(offset as usize..bytes.len().min(offset as usize + PART))
}

fn files_in(folder: &TempDir) -> usize {
    std::fs::read_dir(folder.path()).unwrap().count()
}

#[tokio::test]
async fn shuffled_parts_make_the_file_through_restarts() {
    let folder = TempDir::new().unwrap();
    let (bytes, file) = noise(1000 * PART + 5);
    let mut random = StdRng::seed_from_u64(2);
    let mut restarts = 0;
    let assembly = loop {
        let assembly =
            Spool::open(folder.path(), file.size).unwrap().assemble(NAME, &file).await.unwrap();
        assert_eq!(assembly.received() > 0, restarts > 0, "it goes on from where it was");
        for round in 0..3 {
            let offsets =
                (assembly.received()..file.size).step_by(PART).take(MAX_PARTS_AHEAD as usize);
            let mut offsets: Vec<_> = offsets.collect();
            offsets.shuffle(&mut random);
            // The restart finds gaps.
            offsets.retain(|_| round < 2 || restarts == 1 || random.random());
            for offset in offsets {
                assembly.write(offset, part_of(&bytes, offset)).await.unwrap();
            }
        }
        if !assembly.lacks_parts() {
            break assembly;
        }
        restarts += 1;
    };
    assembly.finish().await.unwrap();
    let (size, chunks) = assembly.held().chunks().await.unwrap();
    assert_eq!((size, restarts), (file.size, 1));
    assert!(chunks.try_collect::<Vec<_>>().await.unwrap().concat() == bytes);
    assert_eq!(assembly.held().read_part(1000 * PART_BYTES).await.unwrap(), bytes[1000 * PART..]);
}

#[tokio::test]
async fn a_part_that_does_not_belong_is_refused_and_a_wrong_file_begins_again() {
    let folder = TempDir::new().unwrap();
    let spool = Spool::open(folder.path(), u64::MAX).unwrap();
    let (bytes, file) = noise(300 * PART);
    let assembly = spool.assemble(NAME, &file).await.unwrap();
    for (offset, length) in [(1, PART), (0, PART - 1), (file.size, 0), (u64::MAX, PART)] {
        let written = assembly.write(offset, bytes.slice(..length)).await;
        assert!(matches!(written, Err(SpoolError::Misshapen)), "{offset}");
    }
    let too_far = assembly.write(MAX_PARTS_AHEAD * PART_BYTES, bytes.slice(..PART)).await;
    assert!(matches!(too_far, Err(SpoolError::TooFarAhead)));

    for offset in (0..file.size).step_by(PART) {
        assembly.write(offset, bytes.slice(..PART)).await.unwrap();
    }
    assert!(matches!(assembly.finish().await, Err(SpoolError::WrongHash)));
    assert_eq!(assembly.received(), 0);
}

#[tokio::test]
async fn the_quota_counts_every_file_until_it_is_removed() {
    let folder = TempDir::new().unwrap();
    let (bytes, file) = noise(600);
    let write = async |spool: &Spool, name, most| {
        spool.write(name, "a/b", stream::iter([Ok(bytes.clone())]), most).await
    };
    let spool = Spool::open(folder.path(), 1000).unwrap();
    assert!(matches!(write(&spool, None, 599).await, Err(SpoolError::TooLarge(599))));
    let (written, held) = write(&spool, None, 600).await.unwrap();
    assert_eq!(written, file);
    spool.remove(file.sha256).await.unwrap();
    assert_eq!((spool.idle_for(Duration::ZERO).await.unwrap(), files_in(&folder)), (vec![], 1));
    drop(held);

    let spool = Spool::open(folder.path(), 1000).unwrap();
    assert!(matches!(
        write(&spool, Some(NAME), 600).await,
        Err(SpoolError::Full { used: 600, .. })
    ));
    assert!(matches!(spool.assemble(NAME, &file).await, Err(SpoolError::Full { .. })));
    assert_eq!(spool.idle_for(Duration::from_secs(600)).await.unwrap(), []);
    assert_eq!(spool.idle_for(Duration::ZERO).await.unwrap(), [file.sha256]);
    spool.remove(file.sha256).await.unwrap();
    assert_eq!(files_in(&folder), 0);
    write(&spool, Some(NAME), 600).await.unwrap();
}
