//! What programs read, and which queries are refused.

use hopbound_graph::{EdgeType, Label, LabelId, Schema};
use hopbound_workload::{Follow, Query, Term, Workload};

fn schema() -> Schema {
    let label = |name: &str| Label { name: name.into(), properties: vec!["text".into()] };
    let edge_type = |name: &str, ends: &[(u16, u16)]| EdgeType {
        name: name.into(),
        properties: vec![],
        symmetric: false,
        ends: ends.iter().map(|&(from, to)| (LabelId(from), LabelId(to))).collect(),
    };
    let edge_types =
        vec![edge_type("replyOf", &[(0, 0), (0, 1)]), edge_type("by", &[(0, 2), (1, 2)])];
    Schema::new(["Comment", "Post", "Person"].map(label).into(), edge_types).unwrap()
}

#[test]
fn a_stage_reads_only_the_parts_that_it_needs() {
    let mut query = Query::new("q", ["Comment"]);
    let post = query.step(Query::ROOT, Follow::out(["replyOf"]).repeat(0, None).to(["Post"]));
    let author = query.step(post, Follow::out(["by"]));
    query.column("text", Term::property(post, "text"));
    query.column("author", Term::id(author));

    let schema = schema();
    let stages = query.compile(&schema).unwrap().stages.into_iter().map(|stage| {
        let parts: Vec<_> = stage.reads.iter().map(|&part| schema.part_name(part)).collect();
        format!("{} {} [{}]", stage.phase, schema.label(stage.label).name, parts.join(" "))
    });
    let expected = [
        "0 Comment [replyOf:out]",
        "1 Comment [replyOf:out]",
        "1 Post []",
        "2 Post [properties by:out]",
        "3 Person []",
    ];
    assert_eq!(stages.collect::<Vec<_>>(), expected);
}

#[test]
fn a_query_that_cannot_run_says_why() {
    for (parent, follow, expected) in [
        (0, Follow::out(["likes"]), "no edge type \"likes\""),
        (0, Follow::out([]).to(["Forum"]), "no label \"Forum\""),
        (0, Follow::back(["by"]), "step 1: this graph has no such edge"),
        (1, Follow::out([]), "its parent must come before it"),
        (0, Follow::out([]).repeat(3, Some(2)), "least length is above"),
        (0, Follow::out([]).repeat(1, None).sample(2), "no sample"),
    ] {
        let mut query = Query::new("q", ["Post"]);
        let step = query.step(parent, follow);
        query.column("id", Term::id(step));
        let message = query.compile(&schema()).unwrap_err().to_string();
        assert!(message.contains(expected), "{message}");
    }
}

#[test]
fn built_in_workloads_are_named_exactly() {
    assert_eq!(Workload::builtin("snb-short").unwrap().queries().len(), 7);
    assert_eq!(Workload::builtin("sample:25, 10").unwrap().queries()[0].steps.len(), 2);
    let with = |names: &str| Workload::builtin(&format!("sample-in:2+{names}")).unwrap();
    let programs = with("text").compile(&schema()).unwrap();
    assert!(programs.iter().flat_map(|own| &own.stages).all(|stage| stage.keep == [Some(0)]));
    assert!(["txt", "", "text,"].iter().all(|names| with(names).compile(&schema()).is_err()));
    for name in ["snb", "sample", "sample:", "sample:0", "sample:3,,3", "sample:-1"] {
        assert!(Workload::builtin(name).is_err(), "{name}");
    }
    let endless = Workload::builtin(&format!("sample:{}1", "1,".repeat(300))).unwrap();
    assert!(endless.compile(&schema()).unwrap_err().to_string().contains("more than 256 steps"));
}
