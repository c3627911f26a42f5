//! Brings a database up to the current format.

use std::path::Path;

use crate::{Db, DbError};

/// A kind of database, and the steps that build it. Step N leaves `user_version` at N.
pub struct Schema {
    name: &'static str,
    application_id: i64,
    steps: &'static [&'static str],
    /// Finds damage inside a long value, which SQLite's own check does not read.
    damaged_rows: Option<&'static str>,
}

/// `events.db`.
pub const EVENTS: Schema = Schema {
    name: "event",
    application_id: 0x5354_4f45,
    damaged_rows: Some(
        "SELECT 'event number ' || seq || ' is not whole' FROM events WHERE instr(json, x'00')",
    ),
    steps: &[
        include_str!("../sql/events/0001_events.sql"),
        include_str!("../sql/events/0002_words.sql"),
        include_str!("../sql/events/0003_tombstones.sql"),
        include_str!("../sql/events/0004_spellings.sql"),
    ],
};

/// `ledger.db`.
pub const LEDGER: Schema = Schema {
    name: "ledger",
    application_id: 0x5354_4f4c,
    damaged_rows: None,
    steps: &[
        include_str!("../sql/ledger/0001_ledger.sql"),
        include_str!("../sql/ledger/0002_records.sql"),
        include_str!("../sql/ledger/0003_payments.sql"),
        include_str!("../sql/ledger/0004_journal_upkeep.sql"),
    ],
};

/// `vectors.db`.
pub const VECTORS: Schema = Schema {
    name: "vector",
    application_id: 0x5354_4f56,
    damaged_rows: None,
    steps: &[include_str!("../sql/vectors/0001_vectors.sql")],
};

impl Schema {
    /// The schema as it was in an earlier format, for making a file to test a migration on.
    pub fn up_to(&self, format: usize) -> Self {
        Self { steps: &self.steps[..format.min(self.steps.len())], ..*self }
    }

    /// Opens the one writing connection, and creates or migrates the database.
    /// A newer or foreign database is refused before anything is written.
    pub fn open(&self, path: &Path) -> Result<Db, DbError> {
        let mut db = Db::connect(path)?;
        let applied = self.steps_applied(&mut db)?;
        db.script(
            "PRAGMA journal_mode = WAL; PRAGMA fullfsync = ON;
             PRAGMA wal_autocheckpoint = 4000; PRAGMA journal_size_limit = 33554432;
             PRAGMA cache_size = -32768;",
        )?;
        db.set_flushing(true)?;
        for (done, step) in self.steps.iter().enumerate().skip(applied) {
            let version = done + 1;
            let id = self.application_id;
            db.write(|db| {
                db.script(step)?;
                db.script(&format!(
                    "PRAGMA user_version = {version}; PRAGMA application_id = {id};"
                ))
            })?;
        }
        db.watch_files(path);
        Ok(db)
    }

    /// Reads all of a database, which may be in use, and says what is damaged. It writes nothing.
    pub fn examine(&self, path: &Path) -> Result<(), DbError> {
        let mut db = Db::connect(path)?;
        if self.steps_applied(&mut db)? == 0 {
            return Ok(());
        }
        for sql in ["PRAGMA quick_check(1)"].into_iter().chain(self.damaged_rows) {
            if let Some(fault) = db.first(sql, [], |row| row.text(0))?.filter(|it| it != "ok") {
                return Err(DbError::Damaged(fault.replace('\n', " ")));
            }
        }
        Ok(())
    }

    fn steps_applied(&self, db: &mut Db) -> Result<usize, DbError> {
        let mut number =
            |sql| db.first(sql, [], |row| row.integer(0)).map(Option::unwrap_or_default);
        if number("SELECT count(*) FROM sqlite_schema")? == 0 {
            return Ok(0);
        }
        if number("PRAGMA application_id")? != self.application_id {
            return Err(DbError::Foreign(self.name));
        }
        let found = number("PRAGMA user_version")?;
        let known = self.steps.len();
        usize::try_from(found).ok().filter(|n| *n <= known).ok_or(DbError::Newer { found, known })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIRST: &str = "CREATE TABLE t (a INTEGER); INSERT INTO t VALUES (7);";
    const OLD: Schema =
        Schema { name: "test", application_id: 1, damaged_rows: None, steps: &[FIRST] };
    const NEW: Schema = Schema { steps: &[FIRST, "ALTER TABLE t ADD b DEFAULT 1;"], ..OLD };
    const BROKEN: Schema = Schema { steps: &[FIRST, "DELETE FROM t; nonsense;"], ..OLD };

    #[test]
    fn an_older_database_is_migrated_whole_or_not_at_all() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("db");
        drop(OLD.open(&path).unwrap());
        assert!(BROKEN.open(&path).is_err());
        let sum = NEW.open(&path).unwrap().first("SELECT a + b FROM t", [], |row| row.integer(0));
        assert_eq!(sum, Ok(Some(8)));
    }

    #[test]
    fn a_newer_or_foreign_database_is_refused_untouched() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("db");
        drop(NEW.open(&path).unwrap());
        let before = std::fs::read(&path).unwrap();
        assert_eq!(OLD.open(&path).err(), Some(DbError::Newer { found: 2, known: 1 }));
        assert_eq!(LEDGER.open(&path).err(), Some(DbError::Foreign("ledger")));
        assert_eq!(std::fs::read(&path).unwrap(), before);
    }
}
