//! Queries that use every kind of step.

use hopbound_graph::random::Random;
use hopbound_graph::{Direction, Schema};
use hopbound_workload::{Clause, Follow, Operator, Order, Output, Query, Term};

/// A query called `name` that compiles against the schema of a [`crate::SmallGraph`].
pub fn random_query(name: &str, schema: &Schema, random: &mut Random) -> Query {
    loop {
        let query = attempt(name, random);
        if query.compile(schema).is_ok() {
            return query;
        }
    }
}

fn some_of(names: [&'static str; 2], random: &mut Random) -> Option<&'static str> {
    random.chance(0.5).then(|| *random.pick(&names))
}

fn any_order(random: &mut Random) -> Order {
    *random.pick(&[Order::Ascending, Order::Descending])
}

fn attempt(name: &str, random: &mut Random) -> Query {
    let mut query = Query::new(name, some_of(["A", "B"], random));
    let edges_only = random.chance(0.2);
    for last in 0..1 + random.below(4) {
        let direction =
            *random.pick(&[Direction::Out, Direction::Out, Direction::In, Direction::Both]);
        let follow =
            Follow::new(direction, some_of(["e", "f"], random)).to(some_of(["A", "B"], random));
        let follow = match random.below(if edges_only { 2 } else { 7 }) {
            1 => follow.sample(1 + random.below(2) as u32),
            2 => follow.repeat(random.below(3) as u8, None),
            3 => follow.repeat(random.below(2) as u8, Some(random.below(3) as u8)),
            4 => follow.top(
                1 + random.below(2) as u32,
                [(random.chance(0.7).then_some("x"), any_order(random))],
            ),
            _ => follow,
        };
        query.step(if random.chance(0.7) { last } else { random.below(last + 1) }, follow);
    }
    if edges_only {
        query.output = Output::Edges;
        return query;
    }

    let steps = query.steps.len() + 1;
    for step in 0..steps {
        query.column("id", Term::id(step));
        if random.chance(0.6) {
            // The graph lacks `y`, unless that has been declared.
            query.column(
                "x",
                Operator::Coalesce.of(["y", "x"].map(|name| Term::property(step, name))),
            );
        }
        if step > 0 && random.chance(0.2) {
            query.column("edge", Term::edge_property(step, "x"));
        }
    }
    if random.chance(0.3) {
        let (parent, mut follow) = (random.below(steps), Follow::out([]));
        follow.meets = Some(random.below(steps));
        query.step(parent, follow);
        if let Some(Clause::Match(pattern)) = query.clauses.pop() {
            query.column("joined", Term::Exists(pattern));
        }
    }
    if random.chance(0.5) {
        // Ordered by every column, the rows within a limit are not a matter of choice.
        let keys = query
            .columns
            .iter()
            .rev()
            .map(|column| (column.term.clone(), any_order(random)))
            .collect();
        let limit = random.chance(0.5).then(|| random.below(5) as u32);
        query.clauses.push(Clause::Sort { keys, skip: 0, limit });
    }
    query
}
