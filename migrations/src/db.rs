//! libSQL's local calls look async but block. This makes them plainly blocking, for use on threads
//! of their own, and keeps prepared statements.

use std::collections::hash_map::Entry;
use std::path::{Path, PathBuf};
use std::time::Duration;

use futures_util::FutureExt;
pub use libsql::Value;
use stoa_seams::hash::HashMap;

use crate::DbError;
use crate::open_file::OpenFile;

const BUSY_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_LOG_BYTES: u64 = 64 * 1024 * 1024;

/// One connection.
pub struct Db {
    // Keyed by where the SQL text is, which is cheaper to hash than the text, and by the
    // number of rows that are added to it.
    statements: HashMap<(usize, usize, usize), libsql::Statement>,
    connection: libsql::Connection,
    log_path: PathBuf,
    trim_at_bytes: u64,
    /// Whether a commit waits for the disk. `None` until that has been set.
    is_flushing: Option<bool>,
    /// The database and its log. Nothing is written while either is gone.
    files: Vec<OpenFile>,
}

/// One row of a result.
pub struct Row(libsql::Row);

fn blocking<T>(call: impl Future<Output = libsql::Result<T>>) -> Result<T, DbError> {
    Ok(call.now_or_never().ok_or_else(|| DbError::Sql("a local call did not finish".into()))??)
}

impl Db {
    pub(crate) fn connect(path: &Path) -> Result<Self, DbError> {
        let connection = blocking(libsql::Builder::new_local(path).build())?.connect()?;
        connection.busy_timeout(BUSY_TIMEOUT)?;
        let mut log_path = path.as_os_str().to_owned();
        log_path.push("-wal");
        Ok(Self {
            statements: HashMap::default(),
            connection,
            log_path: log_path.into(),
            trim_at_bytes: MAX_LOG_BYTES,
            is_flushing: None,
            files: Vec::new(),
        })
    }

    /// Once the log is open, which takes a first read or write.
    pub(crate) fn watch_files(&mut self, path: &Path) {
        self.files = [path, &self.log_path].into_iter().filter_map(OpenFile::at).collect();
    }

    /// Opens a reading connection to a database whose writer is already open.
    pub fn reader(path: &Path) -> Result<Self, DbError> {
        let mut db = Self::connect(path)?;
        db.script("PRAGMA query_only = ON; PRAGMA cache_size = -2048;")?;
        Ok(db)
    }

    /// Reads the file through a mapping, or else by copying each page.
    pub fn set_mapped(&mut self, is_mapped: bool) -> Result<(), DbError> {
        self.script(if is_mapped {
            "PRAGMA mmap_size = 2000000000"
        } else {
            "PRAGMA mmap_size = 0"
        })
    }

    /// Says whether commits wait for the disk. One that does not outlasts the process, but a power
    /// cut undoes it, unless a later commit has been flushed.
    pub fn set_flushing(&mut self, is_flushing: bool) -> Result<(), DbError> {
        if self.is_flushing != Some(is_flushing) {
            self.script(match is_flushing {
                // The real disk outlasts any simulated crash.
                _ if stoa_seams::is_simulated() => "PRAGMA synchronous = OFF",
                true => "PRAGMA synchronous = FULL",
                false => "PRAGMA synchronous = NORMAL",
            })?;
            self.is_flushing = Some(is_flushing);
        }
        Ok(())
    }

    pub(crate) fn script(&mut self, sql: &str) -> Result<(), DbError> {
        blocking(self.connection.execute_batch(sql)).map(drop)
    }

    fn with_statement<T>(
        &mut self,
        sql: &'static str,
        run: impl FnOnce(&libsql::Statement) -> Result<T, DbError>,
    ) -> Result<T, DbError> {
        self.with_rows_added(sql, [0, 0], run)
    }

    fn with_rows_added<T>(
        &mut self,
        sql: &'static str,
        [rows, columns]: [usize; 2],
        run: impl FnOnce(&libsql::Statement) -> Result<T, DbError>,
    ) -> Result<T, DbError> {
        let statement = match self.statements.entry((sql.as_ptr().addr(), sql.len(), rows)) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                let values = vec![format!(" ({})", vec!["?"; columns].join(",")); rows].join(",");
                entry.insert(blocking(self.connection.prepare(&format!("{sql}{values}")))?)
            }
        };
        let result = run(statement);
        // Until it is reset, a statement keeps its old parameters and its read lock.
        statement.reset();
        result
    }

    /// Runs a statement that returns no rows. Gives the number of rows changed.
    pub fn execute<const N: usize>(
        &mut self,
        sql: &'static str,
        params: [Value; N],
    ) -> Result<usize, DbError> {
        self.with_statement(sql, |statement| blocking(statement.execute(Vec::from(params))))
    }

    /// Completes `INSERT … VALUES` with the rows, many to a statement. It must say `OR IGNORE` or
    /// `OR FAIL`, or SQLite keeps a journal for undoing each statement.
    pub fn insert_all<const N: usize>(
        &mut self,
        sql: &'static str,
        rows: Vec<[Value; N]>,
    ) -> Result<(), DbError> {
        let mut values = rows.into_flattened().into_iter();
        for count in [64, 8, 1] {
            while values.len() >= count * N {
                let params: Vec<_> = values.by_ref().take(count * N).collect();
                self.with_rows_added(sql, [count, N], |statement| {
                    blocking(statement.execute(params))
                })?;
            }
        }
        Ok(())
    }

    /// Reads every row of a query.
    pub fn rows<T>(
        &mut self,
        sql: &'static str,
        params: impl Into<Vec<Value>>,
        read: impl FnMut(&Row) -> Result<T, DbError>,
    ) -> Result<Vec<T>, DbError> {
        self.rows_up_to(usize::MAX, sql, params, read)
    }

    /// In place of `LIMIT ?`, with which SQLite compiles the statement again at each use.
    pub fn rows_up_to<T>(
        &mut self,
        limit: usize,
        sql: &'static str,
        params: impl Into<Vec<Value>>,
        mut read: impl FnMut(&Row) -> Result<T, DbError>,
    ) -> Result<Vec<T>, DbError> {
        self.with_statement(sql, |statement| {
            let mut rows = blocking(statement.query(params.into()))?;
            let mut values = Vec::new();
            while values.len() < limit
                && let Some(row) = blocking(rows.next())?
            {
                values.push(read(&Row(row))?);
            }
            Ok(values)
        })
    }

    /// Reads the first row of a query.
    pub fn first<T, const N: usize>(
        &mut self,
        sql: &'static str,
        params: [Value; N],
        read: impl FnOnce(&Row) -> Result<T, DbError>,
    ) -> Result<Option<T>, DbError> {
        self.with_statement(sql, |statement| {
            let mut rows = blocking(statement.query(Vec::from(params)))?;
            blocking(rows.next())?.map(|row| read(&Row(row))).transpose()
        })
    }

    /// How many rows this connection has ever changed.
    pub fn total_changes(&self) -> u64 {
        self.connection.total_changes()
    }

    pub fn last_row_id(&self) -> i64 {
        self.connection.last_insert_rowid()
    }

    /// Runs `work` against one snapshot.
    pub fn read<T>(
        &mut self,
        work: impl FnOnce(&mut Self) -> Result<T, DbError>,
    ) -> Result<T, DbError> {
        self.transaction("BEGIN", work)
    }

    /// Runs `work` in one transaction. `Ok` means that it is on disk, as far as [`Db::set_flushing`]
    /// asks; `Err`, that none of it is.
    pub fn write<T>(
        &mut self,
        work: impl FnOnce(&mut Self) -> Result<T, DbError>,
    ) -> Result<T, DbError> {
        if stoa_seams::is_simulated_disk_full() {
            return Err(DbError::Sql("the disk is full".into()));
        }
        self.files.iter().try_for_each(OpenFile::check_in_place)?;
        let value = self.transaction("BEGIN IMMEDIATE", work)?;
        if self.is_flushing == Some(true) && stoa_seams::is_simulated() {
            // The log then holds only what is unflushed, so to delete it is to cut the power.
            self.first("PRAGMA wal_checkpoint(PASSIVE)", [], |_| Ok(()))?;
        }
        Ok(value)
    }

    fn transaction<T>(
        &mut self,
        begin: &'static str,
        work: impl FnOnce(&mut Self) -> Result<T, DbError>,
    ) -> Result<T, DbError> {
        self.execute(begin, [])?;
        let result = work(self).and_then(|value| self.execute("COMMIT", []).map(|_| value));
        // Some failures, such as a full disk, have already rolled back.
        if result.is_err() && !self.connection.is_autocommit() {
            self.execute("ROLLBACK", [])?;
        }
        result
    }

    /// Readers that always overlap keep the write-ahead log from starting over. Past a size, this
    /// waits for them and empties it. One that outlasts the wait, as a backup does, is not waited for
    /// again until the log has doubled.
    pub fn trim_log(&mut self) -> Result<(), DbError> {
        let bytes = std::fs::metadata(&self.log_path).map_or(0, |log| log.len());
        if bytes <= MAX_LOG_BYTES {
            self.trim_at_bytes = MAX_LOG_BYTES;
        } else if bytes > self.trim_at_bytes {
            self.trim_at_bytes = bytes.saturating_mul(2);
            self.first("PRAGMA wal_checkpoint(TRUNCATE)", [], |_| Ok(()))?;
        }
        Ok(())
    }
}

/// Copies a database as it is at one moment into an empty file, while others may be writing to it.
pub fn snapshot(from: &Path, to: &Path) -> Result<(), DbError> {
    let to = to.to_str().ok_or_else(|| DbError::Sql("the copy's path is not UTF-8".into()))?;
    Db::connect(from)?.execute("VACUUM INTO ?", [to.into()]).map(drop)
}

// libSQL's typed getters panic on a value of another type.
impl Row {
    pub fn integer(&self, column: i32) -> Result<i64, DbError> {
        match self.0.get_value(column)? {
            Value::Integer(value) => Ok(value),
            _ => Err(mistyped(column, "an integer")),
        }
    }

    pub fn text(&self, column: i32) -> Result<String, DbError> {
        match self.0.get_value(column)? {
            Value::Text(value) => Ok(value),
            _ => Err(mistyped(column, "text")),
        }
    }

    pub fn blob(&self, column: i32) -> Result<Vec<u8>, DbError> {
        match self.0.get_value(column)? {
            Value::Blob(value) => Ok(value),
            _ => Err(mistyped(column, "a blob")),
        }
    }
}

fn mistyped(column: i32, expected: &str) -> DbError {
    DbError::Damaged(format!("column {column} is not {expected}"))
}
