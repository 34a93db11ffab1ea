//! An IndraDB program on three servers, and the hops of a query before and after it gets a bound.
//!
//! ```sh
//! cargo run -p hopbound-indradb --example hops
//! ```

mod local;

use hopbound_indradb::{Database, Datastore, Options};
use indradb::{
    BulkInsertItem, Edge, Identifier, Query, QueryExt, QueryOutputValue, SpecificVertexQuery,
    Vertex,
};
use uuid::Uuid;

use local::Result;

type Answer = Vec<QueryOutputValue>;

const PEOPLE: u128 = 500;

/// Runs `get` from everybody, and prints the most that any run waited for. Returns that and the answers.
fn measure(
    title: &str,
    db: &Database,
    get: impl Fn(Uuid) -> Result<Answer>,
) -> Result<((u64, u64), Vec<Answer>)> {
    let (mut round_trips, mut hops, mut answers) = (0, 0, Vec::new());
    for id in (0..PEOPLE).map(Uuid::from_u128) {
        let before = db.datastore.traffic();
        answers.push(get(id)?);
        let after = db.datastore.traffic();
        round_trips = round_trips.max(after.round_trips - before.round_trips);
        hops = hops.max(after.hops - before.hops);
    }
    println!("{title:<34}{round_trips:>12}{hops:>14}");
    Ok(((round_trips, hops), answers))
}

fn main() -> Result<()> {
    let [person, post, follows, likes] =
        ["person", "post", "follows", "likes"].map(str::parse::<Identifier>);
    let (person, post, follows, likes) = (person?, post?, follows?, likes?);
    let dir = tempfile::tempdir()?;
    let (cluster, _nodes) = local::start(dir.path(), &[follows, likes])?;
    let db = Database::from(Datastore::connect(&cluster, &Options::default())?);

    let any = |id: u128, salt: u128| (id * id * 31 + id * salt * 97 + salt * 211) / 7 % PEOPLE;
    let (a_person, a_post) = (Uuid::from_u128, |id| Uuid::from_u128(PEOPLE + id));
    let items = (0..PEOPLE).flat_map(|id| {
        let vertices = [Vertex::with_id(a_person(id), person), Vertex::with_id(a_post(id), post)];
        let follow =
            (1..4).map(move |salt| Edge::new(a_person(id), follows, a_person(any(id, salt))));
        let like = (4..6).map(move |salt| Edge::new(a_person(id), likes, a_post(any(id, salt))));
        vertices
            .map(BulkInsertItem::Vertex)
            .into_iter()
            .chain(follow.chain(like).map(BulkInsertItem::Edge))
    });
    db.bulk_insert(items.collect())?;
    db.settle()?;

    // The posts that are liked two follows away.
    let liked = |id: Uuid| -> Result<Query> {
        let followed = SpecificVertexQuery::single(id).outbound()?.t(follows).inbound()?;
        let further = followed.outbound()?.t(follows).inbound()?;
        Ok(further.outbound()?.t(likes).inbound()?.into())
    };
    println!("{:<34} round trips  further hops", "at most");
    let (_, expected) =
        measure("IndraDB's get, step by step", &db, |id| Ok((*db).get(liked(id)?)?))?;
    let (unplanned, _) = measure("our get, no plan", &db, |id| Ok(db.get(liked(id)?)?))?;
    assert_eq!(unplanned, (1, 3));
    for bound in [2, 1, 0] {
        let plan = db.bound([(liked(Uuid::nil())?, bound)])?.ok_or("a cluster has a plan")?;
        let title = format!("our get, bound {bound} (overhead {:.2})", plan.sizes().overhead());
        let (waits, answers) = measure(&title, &db, |id| Ok(db.get(liked(id)?)?))?;
        assert!(waits == (1, bound.into()) && answers == expected);
    }
    Ok(())
}

#[test]
fn runs() {
    main().unwrap();
}
