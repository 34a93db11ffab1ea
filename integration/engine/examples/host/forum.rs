//! The host as it was before Hopbound: a forum on three servers, each with its own RocksDB, its own
//! encoding, and one query.

use std::path::Path;
use std::sync::Arc;

use hopbound::store::rocksdb::{self, DBWithThreadMode, IteratorMode, MultiThreaded};

use crate::Result;

pub(crate) type Db = DBWithThreadMode<MultiThreaded>;

pub(crate) const SERVERS: i64 = 3;
pub(crate) const USERS: i64 = 600;
/// The column families. A record's server is its id modulo [`SERVERS`].
pub(crate) const TABLES: [&str; 2] = ["users", "posts"];
pub(crate) const USER: u16 = 0;
pub(crate) const POST: u16 = 1;

/// A table's position, and an id.
pub(crate) type Key = (u16, i64);

/// Opens a server's database with the column families that it has, and fills the forum's.
pub(crate) fn open(dir: &Path, server: i64) -> Result<Arc<Db>> {
    let mut options = rocksdb::Options::default();
    options.create_if_missing(true);
    options.create_missing_column_families(true);
    let db = Db::open_cf(&options, dir, TABLES)?;
    let any = |id: i64, salt: i64| (id * id * 31 + id * salt * 97 + salt * 211) / 7 % USERS;
    for id in (server..USERS).step_by(SERVERS as usize) {
        // A user's name, their pinned post, and whom they follow.
        let [post, a, b, c] = [1, 2, 3, 4].map(|salt| any(id, salt));
        put(&db, (USER, id), &format!("user{id};{post};{a};{b};{c}"))?;
        // A post's text, and its author.
        put(&db, (POST, id), &format!("post{id};{}", any(id, 5)))?;
    }
    Ok(Arc::new(db))
}

pub(crate) fn put(db: &Db, (table, id): Key, record: &str) -> Result<()> {
    let family = db.cf_handle(TABLES[usize::from(table)]).ok_or("a table is missing")?;
    Ok(db.put_cf(&family, id.to_be_bytes(), record)?)
}

/// Every record of one server.
pub(crate) fn records(db: &Db) -> Result<Vec<(Key, Vec<u8>)>> {
    let mut records = Vec::new();
    for (table, name) in (0..).zip(TABLES) {
        let family = db.cf_handle(name).ok_or("a table is missing")?;
        for entry in db.iterator_cf(&family, IteratorMode::Start) {
            let (key, record) = entry?;
            records.push(((table, i64::from_be_bytes((*key).try_into()?)), record.into()));
        }
    }
    Ok(records)
}

/// The query "who wrote the posts that the people I follow have pinned?" reads these tables in turn.
pub(crate) const STEPS: [u16; 4] = [USER, USER, POST, USER];

/// What the query makes of the record that it has read at `depth`: its title, and the ids to go on with.
pub(crate) fn step(depth: usize, record: &[u8]) -> Result<(&str, Vec<i64>)> {
    let mut fields = std::str::from_utf8(record)?.split(';');
    let title = fields.next().unwrap_or_default();
    let ids = fields.map(str::parse).collect::<Result<Vec<i64>, _>>()?;
    let onward = match depth {
        0 => ids.get(1..),
        1 | 2 => ids.get(..1),
        _ => None,
    };
    Ok((title, onward.unwrap_or_default().to_vec()))
}
