//! Search by words (NIP-50).
#![cfg(test)]

mod common;

use common::{keeping_all, keys, open, open_in, query, read};
use stoa_identity::Draft;
use stoa_relay::{Filter, Store};

async fn found(store: &Store, words: &str) -> Vec<String> {
    let mut filter = Filter::new();
    filter.search = Some(words.into());
    let events = read(store, &query(vec![filter], None), 1000).await;
    events.into_iter().map(|event| event.content).collect()
}

/// A region's flag is a black flag, and its code in letters that are not drawn.
fn flag_of(region: &str) -> String {
    let code = region.bytes().chain([0x7f]).map(|byte| char::from_u32(0xe0000 + u32::from(byte)));
    "🏴".chars().chain(code.flatten()).collect()
}

#[tokio::test]
async fn words_are_found_in_any_script_form_or_spelling_and_only_if_they_are_there() {
    let long = "a".repeat(40);
    // A kind, a content, what finds it, and what does not.
    let cases: [(u16, &str, &[&str], &[&str]); 26] = [
        (1, "京都の東にある", &["京都", "東", "京都 ある"], &["東京", "都京"]),
        (1, "3人で月を見る", &["3人", "3 月"], &["3月", "月3"]),
        (1, "今年3月5日にTシャツ", &["3月", "年3月5日", "tシャツ"], &["5月", "3日", "シャツT"]),
        (1, "±5 ∞ ℹ\u{fe0f}info", &["±", "∞", "info"], &["iinfo"]),
        (0, "\u{feff}{\"about\":\"one\\nbaker\"}", &["baker"], &["nbaker"]),
        (1, "東、京", &["東 京"], &["東京"]),
        (1, "good⭐️ 👍🏽 ⌚", &["⭐", "⭐\u{fe0f}", "good", "👍", "⌚"], &["⭕", "\u{fe0f}"]),
        (1, "cafe\u{301} ﬁne", &["caf\u{e9}", "CAFÉ", "fine"], &["cafe", "caf"]),
        (1, "Stra\u{df}e na\u{ef}ve", &["STRASSE", "nai\u{308}ve"], &["nai", "ve"]),
        (1, "ｶﾀｶﾅ ＡＢＣ Stoa™", &["カタカナ", "abc", "stoa"], &["ナカ"]),
        (1, "हिन्दी भाषा", &["हिन्दी"], &["दी", "हिन"]),
        (1, "서울에서 ภาษาไทย ភាសាខ្មែរ", &["서울", "ไทย", "ខ្មែរ"], &["울서", "ยทไ"]),
        (1, "soft\u{ad}ware", &["software"], &["ware"]),
        (1, &format!("{long}b"), &[&format!("{long}b")], &[&format!("{long}c"), &long]),
        (
            0,
            r#"{"about":"one\nbaker \u00e9clair \u2b50"}"#,
            &["baker", "éclair", "⭐"],
            &["nbaker", "about"],
        ),
        (30017, r#"{"tools":["a\tsaw"],"size":12}"#, &["saw", "size", "12"], &["tsaw"]),
        (1, "5€ ‼\u{fe0f} 🇺🇸🇪🇸", &["€", "‼", "🇪🇸", "🇺🇸"], &["🇸🇪", "£"]),
        (1, "م\u{64f}حمد", &["محمد"], &["حمد"]),
        (1, "می\u{200c}خواهم", &["خواهم", "می\u{200c}خواهم", "میخواهم"], &["خوا"]),
        (1, "می روم کتاب ایران", &["می\u{200c}روم", "ايران", "كتاب"], &["رو"]),
        (1, "Η οδός πρωτεΐνη", &["ΟΔΟΣ", "οδος", "ΠΡΩΤΕΪΝΗ"], &["οδο"]),
        (1, "ΑΘΗΝΑ", &["Αθήνα", "Ἀθῆνα"], &["Αθήν"]),
        (
            1,
            "2 a1\u{fe0f}\u{20e3} #\u{20e3}",
            &["1\u{20e3}", "#\u{fe0f}\u{20e3}", "a"],
            &["2\u{fe0f}\u{20e3}", "*\u{fe0f}\u{20e3}", "a1"],
        ),
        (1, &flag_of("gbsct"), &[&flag_of("gbsct")], &[&flag_of("gbeng")]),
        (1, r#""one\ntwo""#, &["two"], &["ntwo"]),
        (1, r"C:\new", &["new"], &["ew"]),
    ];
    for (kind, content, there, not_there) in cases {
        let (_dir, store) = open();
        store.insert(keys(1).sign(Draft::new(kind, content)), None).await.unwrap();
        for words in there {
            assert_eq!(found(&store, words).await, [content], "{words}");
        }
        for words in not_there {
            assert_eq!(found(&store, words).await, [""; 0], "{words}");
        }
    }
}

#[tokio::test]
async fn an_index_in_an_earlier_format_is_made_again() {
    for format in 1..=3 {
        let dir = tempfile::tempdir().unwrap();
        let note = keys(1).sign(Draft::note("five ⭐"));
        let mut db =
            stoa_migrations::EVENTS.up_to(format).open(&dir.path().join("events.db")).unwrap();
        let id_key = i64::from_be_bytes(note.id.as_bytes()[..8].try_into().unwrap());
        let row = [id_key.into(), (note.created_at as i64).into(), note.to_json().into()];
        db.execute("INSERT INTO events VALUES (1, ?, 0, 1, ?, NULL, NULL, NULL, ?)", row).unwrap();
        db.execute("INSERT INTO search (rowid, words) VALUES (1, 'five')", []).unwrap();
        db.execute("UPDATE progress SET last_seq = 1, searchable_through = 1", []).unwrap();
        drop(db);
        assert_eq!(found(&open_in(&dir, keeping_all()), "⭐").await, ["five ⭐"]);
    }
}
