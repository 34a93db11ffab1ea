//! What `--workload` names: a built-in workload, a file of queries, or a trace.

use std::path::Path;

use anyhow::{Context, Result};
use hopbound::Workload;
use hopbound_graph::{Error, Graph, Progress, Schema, Silent};
use hopbound_import::{Options, each_line};
use hopbound_workload::Tracer;

use crate::output::counted;

/// Far above any real file of queries.
const MAX_BYTES: usize = 4 << 20;

/// A workload that has been read as far as can be without the graph.
pub(crate) enum Given<'a> {
    Queries(Workload),
    Trace(&'a Path),
}

impl<'a> Given<'a> {
    pub(crate) fn open(name: &'a str, schema: &Schema) -> Result<Self> {
        let path = Path::new(name);
        let is_sample = name.starts_with("sample:") || name.starts_with("sample-in:");
        if name == "snb-short" || is_sample || !path.exists() {
            let workload = Workload::builtin(name)?;
            workload.compile(schema)?;
            return Ok(Self::Queries(workload));
        }
        anyhow::ensure!(
            path.is_file(),
            "{name}: a workload is read twice, so it must be a file, not a folder or a pipe"
        );
        let (mut text, mut first) = (String::new(), None);
        let read = each_line(path, &Silent, |line| {
            if !line.trim_start().starts_with(['#', '/']) {
                first = first.or(line.trim_start().chars().next());
            }
            text.extend([line, "\n"]);
            // A trace is left here, to be streamed later.
            if first == Some('{') || text.len() > MAX_BYTES {
                return Err(Error::Invalid(format!(
                    "a file of queries has at most {} MiB",
                    MAX_BYTES >> 20
                )));
            }
            Ok(())
        });
        if first == Some('{') {
            return Ok(Self::Trace(path));
        }
        anyhow::ensure!(
            first != Some('['),
            "{name}: a trace has one JSON object on each line, with no array around them"
        );
        read?;
        Ok(Self::Queries(Workload::parse(&text, schema).context(name.to_owned())?))
    }

    pub(crate) fn read(self, graph: &Graph, progress: &dyn Progress) -> Result<Workload> {
        let path = match self {
            Self::Queries(workload) => return Ok(workload),
            Self::Trace(path) => path,
        };
        progress.begin("reading the trace", path.metadata().map_err(Error::file(path))?.len());
        let mut tracer = Tracer::new(graph);
        let (skips, mut lines, mut skipped) =
            (Options::from_spec(graph.spec())?.skip_bad_rows, 0u64, 0u64);
        each_line(path, progress, |line| {
            lines += 1;
            tracer.add_line(line).or_else(|fault| {
                if !skips {
                    return Err(fault);
                }
                skipped += 1;
                progress.warn(&format!("skipped {}, line {lines}: {fault}", path.display()));
                Ok(())
            })
        })?;
        if skipped > 0 {
            progress.warn(&format!("{}: skipped {}", path.display(), counted(skipped, "bad line")));
        }
        Ok(tracer.finish()?)
    }
}
