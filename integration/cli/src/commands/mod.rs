//! The subcommands.

mod apply;
mod backup;
mod bench;
mod certs;
mod check;
mod completions;
mod demo;
mod dump;
mod explain;
mod export;
mod generate;
mod inspect;
mod load;
mod node;
mod plan;
mod query;
mod reshard;
mod restore;
mod salvage;
mod status;
mod sweep;
mod up;
mod verify;
mod write;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    Demo(demo::Demo),
    #[command(subcommand)]
    Generate(generate::Generate),
    Inspect(inspect::Inspect),
    Plan(plan::MakePlan),
    Verify(verify::Verify),
    Reshard(reshard::Reshard),
    Export(export::Export),
    Sweep(sweep::Sweep),
    Load(load::Load),
    Certs(certs::Certs),
    Node(node::Node),
    Up(up::Up),
    Query(query::Query),
    Explain(explain::Explain),
    Write(write::Write),
    Apply(apply::Apply),
    Dump(dump::Dump),
    Backup(backup::Backup),
    Restore(restore::Restore),
    Salvage(salvage::Salvage),
    Check(check::Check),
    Status(status::Status),
    Bench(bench::Bench),
    Completions(completions::Completions),
}

impl Command {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Demo(command) => command.run(),
            Self::Generate(command) => command.run(),
            Self::Inspect(command) => command.run(),
            Self::Plan(command) => command.run(),
            Self::Verify(command) => command.run(),
            Self::Reshard(command) => command.run(),
            Self::Export(command) => command.run(),
            Self::Sweep(command) => command.run(),
            Self::Load(command) => command.run(),
            Self::Certs(command) => command.run(),
            Self::Node(command) => command.run(),
            Self::Up(command) => command.run(),
            Self::Query(command) => command.run(),
            Self::Explain(command) => command.run(),
            Self::Write(command) => command.run(),
            Self::Apply(command) => command.run(),
            Self::Dump(command) => command.run(),
            Self::Backup(command) => command.run(),
            Self::Restore(command) => command.run(),
            Self::Salvage(command) => command.run(),
            Self::Check(command) => command.run(),
            Self::Status(command) => command.run(),
            Self::Bench(command) => command.run(),
            Self::Completions(command) => command.run(),
        }
    }
}
