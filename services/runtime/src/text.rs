//! Text on its way in from people's files, and on its way out to their terminals.

use std::fmt::Write;
use std::io::{self, Cursor, Read};
use std::path::Path;

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

/// UTF-8 without a byte-order mark, from UTF-8 or UTF-16 with or without one. Every format that
/// Stoa reads begins with ASCII, so a zero byte gives UTF-16 away.
pub fn decoded(mut input: impl Read) -> io::Result<impl Read> {
    let mut start = Vec::new();
    input.by_ref().take(2).read_to_end(&mut start)?;
    let encoding = match start[..] {
        [1..=255, 0] => Some(UTF_16LE),
        [0, 1..=255] => Some(UTF_16BE),
        _ => None,
    };
    let mut builder = DecodeReaderBytesBuilder::new();
    builder.encoding(encoding).utf8_passthru(true).strip_bom(true);
    Ok(builder.build(Cursor::new(start).chain(input)))
}

/// Reads a file that a person may have saved, with its line ends made `\n`.
pub fn read_file(path: &Path, max_bytes: u64) -> io::Result<String> {
    read_all(std::fs::File::open(path)?, max_bytes)
}

/// What a program or a server gave, with its line ends as they are. `None` if it is not text.
pub fn from_bytes(bytes: &[u8]) -> Option<String> {
    let (text, _, had_errors) = encoding_rs::UTF_8.decode(bytes);
    (!had_errors).then(|| text.into())
}

/// A job's input, with nothing changed. `Err` gives back bytes that are not UTF-8, or are too many.
pub fn read_exactly(input: &mut impl Read, max_bytes: u64) -> io::Result<Result<String, Vec<u8>>> {
    let mut bytes = Vec::new();
    input.take(max_bytes + 1).read_to_end(&mut bytes)?;
    Ok(match bytes.len() as u64 > max_bytes {
        true => Err(bytes),
        false => String::from_utf8(bytes).map_err(|error| error.into_bytes()),
    })
}

/// For a job that can take no file. Only UTF-16 is changed, as PowerShell pipes that.
pub fn read_input(mut input: impl Read, max_bytes: u64) -> io::Result<String> {
    let decoded = |bytes: Vec<u8>| from_bytes(&bytes).filter(|_| bytes.len() as u64 <= max_bytes);
    let text = read_exactly(&mut input, max_bytes)?.map_or_else(decoded, Some);
    text.ok_or_else(|| {
        io::Error::other(format!("the input is up to {max_bytes} bytes of UTF-8 or UTF-16"))
    })
}

pub fn read_all(input: impl Read, max_bytes: u64) -> io::Result<String> {
    let mut bytes = Vec::new();
    decoded(input)?.take(max_bytes + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > max_bytes {
        return Err(io::Error::other(format!("it is larger than {max_bytes} bytes")));
    }
    let text = String::from_utf8(bytes).map_err(|error| {
        let valid = &error.as_bytes()[..error.utf8_error().valid_up_to()];
        let line = valid.iter().filter(|byte| **byte == b'\n').count() + 1;
        io::Error::other(format!("line {line} is not UTF-8: save the file as UTF-8"))
    })?;
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// Moves the cursor, starts a line, or reorders what is shown.
fn is_unsafe(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Escapes, as JSON would, what a terminal would act on. JSON stays JSON with the same meaning.
pub fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            '\n' => safe.push_str("\\n"),
            c if is_unsafe(c) => _ = write!(safe, "\\u{:04x}", u32::from(c)),
            c => safe.push(c),
        }
    }
    safe
}

/// The most of these bytes that is text, with no character cut in two. `None` if they are no text.
pub fn whole_text(bytes: &[u8]) -> Option<&str> {
    let length = match str::from_utf8(bytes) {
        Ok(_) => bytes.len(),
        Err(error) if error.error_len().is_none() => error.valid_up_to(),
        Err(_) => return None,
    };
    str::from_utf8(&bytes[..length]).ok().filter(|text| !text.contains('\0'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_reads_the_same() {
        let text = "name = \"é😀\"\r\n";
        let marked = format!("\u{feff}{text}");
        let le = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let be = |text: &str| text.encode_utf16().flat_map(u16::to_be_bytes).collect();
        let files: [Vec<u8>; 6] =
            [text.into(), marked.clone().into(), le(text), le(&marked), be(text), be(&marked)];
        for bytes in files {
            let file = tempfile::NamedTempFile::new().unwrap();
            std::fs::write(&file, bytes).unwrap();
            assert_eq!(read_file(file.path(), 100).unwrap(), "name = \"é😀\"\n");
        }
    }

    #[test]
    fn a_terminal_gets_no_commands() {
        assert_eq!(printable("é\u{1b}[2J\n\u{9b}\u{202e}"), r"é\u001b[2J\n\u009b\u202e");
    }
}
