//! The `cxlpod` command.

mod doctor;
mod kernel;
mod measure;
mod options;
mod run;
mod units;

use std::process::ExitCode;

use clap::Parser;

/// A multi-host CXL cluster in one command, with one page cache for all its nodes.
#[derive(Parser)]
#[command(name = "cxlpod", version)]
enum Command {
    /// Boot a pod, run a command on its nodes, and shut it down
    Run(run::Arguments),
    /// In a node: wait until every node that runs the command has come here
    Barrier,
    /// Run one workload with a cache in each node and with DPC, and show the difference
    Demo(options::AccelOption),
    /// Measure DPC against its peers
    Bench(measure::BenchArguments),
    /// What `demo` and `bench` run in the nodes
    #[command(hide = true)]
    Workload { arguments: Vec<String> },
    /// Say what this machine has, and how to get what it lacks
    Doctor,
    /// Build the guest kernel, or find its files
    #[command(subcommand)]
    Kernel(kernel::Command),
}

/// The exit code for a failure of `cxlpod` itself.
const FAILURE: u8 = 125;

fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Run(arguments) => run::run(arguments),
        Command::Barrier => return cxlpod_protocol::barrier::main(),
        Command::Demo(accel) => measure::demo(accel),
        Command::Bench(arguments) => measure::bench(arguments),
        Command::Workload { arguments } => cxlpod_bench::workload::run(&arguments)
            .map(|()| 0)
            .map_err(Into::into),
        Command::Doctor => return doctor::run(),
        Command::Kernel(command) => kernel::run(command).map(|()| 0),
    };
    ExitCode::from(result.unwrap_or_else(|error| report(&error)))
}

/// Prints an error, and returns the exit code for it.
fn report(error: &anyhow::Error) -> u8 {
    eprintln!("cxlpod: {error:#}");
    let known = match error.downcast_ref() {
        Some(cxlpod_bench::Error::Pod(error)) => Some(error),
        _ => error.downcast_ref(),
    };
    known.map_or(FAILURE, cxlpod_vmm::Error::exit_code)
}
