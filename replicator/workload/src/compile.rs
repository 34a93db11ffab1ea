//! Turns a query into a program.

use std::collections::{BTreeMap, BTreeSet};

use hopbound_graph::{Direction, EdgeTypeId, Error, LabelId, Part, Result, Schema};

use crate::check::Fault;
use crate::program::{ListRead, Move, Phase, Program, Stage, StageId};
use crate::{Aspect, Follow, Output, Query, StepId, names};

/// A phase and a label: a stage that may come to be.
type Spot = (usize, LabelId);

/// The way from one phase to another: along `lists`, or with `None` staying at the vertex.
struct Way {
    from: usize,
    to: usize,
    lists: Option<Vec<(EdgeTypeId, Direction)>>,
}

/// A phase before its stages are known.
#[derive(Default)]
struct Draft {
    phase: Phase,
    labels: BTreeSet<LabelId>,
    properties: Vec<String>,
    edge_properties: Vec<String>,
}

struct Compiler<'a> {
    schema: &'a Schema,
    drafts: Vec<Draft>,
    ways: Vec<Way>,
    /// For each step, the phase that holds its vertices.
    phase_of: Vec<usize>,
}

impl Query {
    /// Checks the query and resolves its names. A property that a label lacks is null.
    #[doc(hidden)]
    pub fn compile(&self, schema: &Schema) -> Result<Program> {
        self.program(schema).map_err(|Fault { step, reason }| {
            let place = step.map(|step| format!("step {step}: ")).unwrap_or_default();
            Error::Invalid(format!("query {:?} cannot run: {place}{reason}", self.name))
        })
    }

    pub(crate) fn program(&self, schema: &Schema) -> Result<Program, Fault> {
        self.check()?;
        Compiler { schema, drafts: Vec::new(), ways: Vec::new(), phase_of: vec![0] }.compile(self)
    }

    fn may_reuse_edges(&self) -> Vec<bool> {
        let mut may = vec![false; self.steps.len() + 1];
        for pattern in self.patterns() {
            for step in pattern.steps.clone() {
                let repeat = self.steps[step - 1].follow.repeat;
                may[step] |= repeat
                    .map_or_else(|| self.has_rival(pattern, step), |repeat| repeat.each_trail);
            }
        }
        may
    }
}

/// The position of `name` in `names`, where it is added if it is new.
fn slot(names: &mut Vec<String>, name: &str) -> usize {
    names.iter().position(|known| known == name).unwrap_or_else(|| {
        names.push(name.into());
        names.len() - 1
    })
}

fn positions(wanted: &[String], present: &[String]) -> Vec<Option<usize>> {
    wanted.iter().map(|name| present.iter().position(|own| own == name)).collect()
}

impl Compiler<'_> {
    fn compile(mut self, query: &Query) -> Result<Program, Fault> {
        self.add_phase(Phase::default(), &query.root_labels)?;
        for (id, step) in query.numbered_steps() {
            self.add_step(id, self.phase_of[step.parent], &step.follow)
                .map_err(|reason| Fault::from(reason).at(id))?;
        }
        let resolve = &mut |step, aspect: &Aspect| self.resolve(step, aspect);
        let clauses = query.clauses.iter().map(|clause| clause.resolved(resolve)).collect();
        let columns = query.columns.iter().map(|column| column.term.resolved(resolve)).collect();
        if query.output == Output::Edges {
            self.check_properties()?;
        }

        let spots = self.useful(self.reachable());
        if let Some(step) =
            self.phase_of.iter().position(|&phase| !spots.iter().any(|spot| spot.0 == phase))
        {
            return Err(Fault::from(
                "this graph has no such edge between these labels; check the direction",
            )
            .at(step));
        }
        if spots.len() > usize::from(StageId::MAX) {
            return Err(format!("its steps meet more than {} labels together", StageId::MAX).into());
        }
        let ids: BTreeMap<Spot, StageId> = spots.into_iter().zip(0..).collect();
        let stages: Vec<_> = ids.keys().map(|&spot| self.stage(spot, &ids)).collect();
        let first_stage = |phase| stages.partition_point(|stage| stage.phase < phase);
        let phases = self.drafts.into_iter().enumerate().map(|(at, draft)| Phase {
            stages: first_stage(at)..first_stage(at + 1),
            edge_properties: draft.edge_properties.len(),
            ..draft.phase
        });
        Ok(Program {
            query: query.clone(),
            phases: phases.collect(),
            stages,
            clauses,
            columns,
            may_reuse_edges: query.may_reuse_edges(),
        })
    }

    /// In a result of edges a null is no row, so a misspelt name would pass unseen.
    fn check_properties(&self) -> Result<(), String> {
        let known = || self.schema.labels().flat_map(|(_, label)| &label.properties);
        let mut wanted = self.drafts.iter().flat_map(|draft| &draft.properties);
        wanted.find(|&name| !known().any(|own| own == name)).map_or(Ok(()), |name| {
            Err(names::unknown("the graph", "property", name, known().map(String::as_str)))
        })
    }

    fn add_phase(&mut self, phase: Phase, names: &[String]) -> Result<usize, String> {
        let find = |name: &String| {
            self.schema.find_label(name).ok_or_else(|| names::unknown_label(self.schema, name))
        };
        let labels = match names {
            [] => self.schema.labels().map(|(label, _)| label).collect(),
            _ => names.iter().map(find).collect::<Result<_, _>>()?,
        };
        self.drafts.push(Draft { phase, labels, ..Draft::default() });
        Ok(self.drafts.len() - 1)
    }

    fn add_step(&mut self, step: usize, parent: usize, follow: &Follow) -> Result<(), String> {
        let lists = Some(self.lists(follow)?);
        let mut rounds = vec![parent];
        for _ in 0..follow.repeat.map_or(0, |repeat| repeat.unrolled()) {
            rounds.push(self.add_phase(Phase { step, passing: true, ..Phase::default() }, &[])?);
        }
        let sample = follow.sample.map(|fan_out| fan_out as usize);
        let own = self.add_phase(Phase { step, sample, ..Phase::default() }, &follow.labels)?;
        self.phase_of.push(own);

        if let Some(top) = &follow.top {
            let Draft { phase, properties, .. } = &mut self.drafts[own];
            phase.top = Some(top.count as usize);
            let keys = top
                .keys
                .iter()
                .map(|(name, order)| (name.as_ref().map(|name| slot(properties, name)), *order));
            phase.top_keys = keys.collect();
        }
        let Some(repeat) = follow.repeat else {
            self.ways.push(Way { from: parent, to: own, lists });
            return Ok(());
        };
        self.ways.extend(rounds.windows(2).map(|pair| Way {
            from: pair[0],
            to: pair[1],
            lists: lists.clone(),
        }));
        if repeat.max.is_none() {
            self.drafts[own - 1].phase.looping = true;
            self.ways.push(Way { from: own - 1, to: own - 1, lists });
        }
        self.ways.extend(rounds[repeat.min.into()..].iter().map(|&from| Way {
            from,
            to: own,
            lists: None,
        }));
        Ok(())
    }

    /// Every list that `follow` means, whichever label has it.
    fn lists(&self, follow: &Follow) -> Result<Vec<(EdgeTypeId, Direction)>, String> {
        if let Some(name) =
            follow.edge_types.iter().find(|name| self.schema.find_edge_type(name).is_none())
        {
            return Err(names::unknown_edge_type(self.schema, name));
        }
        let mut lists = Vec::new();
        for (id, edge_type) in self.schema.edge_types() {
            if follow.edge_types.is_empty() || follow.edge_types.contains(&edge_type.name) {
                match follow.direction {
                    _ if edge_type.symmetric => lists.push((id, Direction::Both)),
                    Direction::Both => lists.extend([(id, Direction::Out), (id, Direction::In)]),
                    direction => lists.push((id, direction)),
                }
            }
        }
        Ok(lists)
    }

    fn resolve(&mut self, step: StepId, aspect: &Aspect) -> Aspect<usize> {
        let draft = &mut self.drafts[self.phase_of[step]];
        match aspect {
            Aspect::Vertex => Aspect::Vertex,
            Aspect::Id => Aspect::Id,
            Aspect::Label => Aspect::Label,
            Aspect::Property(name) => Aspect::Property(slot(&mut draft.properties, name)),
            Aspect::Edge => Aspect::Edge,
            Aspect::EdgeType => Aspect::EdgeType,
            Aspect::EdgeProperty(name) => {
                Aspect::EdgeProperty(slot(&mut draft.edge_properties, name))
            }
        }
    }

    /// The labels at the far end of `way`, from a vertex of `label`.
    fn far_labels(&self, way: &Way, label: LabelId) -> BTreeSet<LabelId> {
        let Some(lists) = &way.lists else { return [label].into() };
        lists
            .iter()
            .flat_map(|&(id, direction)| self.schema.edge_type(id).neighbours(label, direction))
            .collect()
    }

    fn next(&self, (phase, label): Spot) -> impl Iterator<Item = Spot> + '_ {
        let ways = self.ways.iter().filter(move |way| way.from == phase);
        let spots = ways
            .flat_map(move |way| self.far_labels(way, label).into_iter().map(|far| (way.to, far)));
        spots.filter(|(phase, label)| self.drafts[*phase].labels.contains(label))
    }

    fn reachable(&self) -> BTreeSet<Spot> {
        let mut open: Vec<Spot> = self.drafts[0].labels.iter().map(|&label| (0, label)).collect();
        let mut seen = BTreeSet::new();
        while let Some(spot) = open.pop() {
            if seen.insert(spot) {
                open.extend(self.next(spot));
            }
        }
        seen
    }

    /// Drops the spots that are passed through and lead to no vertex of their step.
    fn useful(&self, spots: BTreeSet<Spot>) -> BTreeSet<Spot> {
        let (mut passing, mut useful): (BTreeSet<_>, BTreeSet<_>) =
            spots.into_iter().partition(|spot| self.drafts[spot.0].phase.passing);
        while let Some(&spot) =
            passing.iter().rev().find(|&&spot| self.next(spot).any(|next| useful.contains(&next)))
        {
            passing.remove(&spot);
            useful.insert(spot);
        }
        useful
    }

    fn stage(&self, (phase, label): Spot, ids: &BTreeMap<Spot, StageId>) -> Stage {
        let ways = self.ways.iter().filter(|way| way.from == phase);
        let moves: Vec<_> = ways.filter_map(|way| self.movement(way, label, ids)).collect();
        let keep = positions(&self.drafts[phase].properties, &self.schema.label(label).properties);
        let mut reads: BTreeSet<_> =
            moves.iter().flat_map(|next| &next.lists).map(|list| list.part).collect();
        // A root must read something, to learn whether it exists.
        if !keep.is_empty() || (phase == 0 && reads.is_empty()) {
            reads.insert(Part::Properties);
        }
        Stage { phase, label, reads: reads.into_iter().collect(), keep, moves }
    }

    fn movement(&self, way: &Way, label: LabelId, ids: &BTreeMap<Spot, StageId>) -> Option<Move> {
        let far = self.far_labels(way, label);
        let targets: Vec<_> =
            far.iter().filter_map(|&far| Some((far, *ids.get(&(way.to, far))?))).collect();
        let (mut lists, mut filters) = (Vec::new(), false);
        for &(id, direction) in way.lists.iter().flatten() {
            let edge_type = self.schema.edge_type(id);
            let neighbours = edge_type.neighbours(label, direction);
            let wanted = targets.iter().filter(|target| neighbours.contains(&target.0)).count();
            if wanted > 0 {
                filters |= wanted < neighbours.len();
                let keep = positions(&self.drafts[way.to].edge_properties, &edge_type.properties);
                let is_second = direction == Direction::In
                    && way.lists.iter().flatten().any(|&list| list == (id, Direction::Out));
                let skips_loops = is_second && self.drafts[way.to].phase.sample.is_none();
                lists.push(ListRead { part: Part::List(id, direction), skips_loops, keep });
            }
        }
        (!targets.is_empty()).then_some(Move { phase: way.to, lists, targets, filters })
    }
}
