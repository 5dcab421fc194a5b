//! The `cxlpod` command.

mod check;
mod config_file;
mod copy;
mod devices;
mod doctor;
mod gdb;
mod kernel;
mod log;
mod measure;
mod nodes;
mod options;
mod output_file;
mod package;
mod pods;
mod run;
mod sim;
mod software;
mod table;
mod terminal;
mod top;
mod topology;
mod units;

use std::process::ExitCode;

use clap::Parser;
use cxlpod_vmm::stdio::say;

/// A multi-host CXL cluster in one command, with one page cache for all its nodes.
#[derive(Parser)]
#[command(name = "cxlpod", version)]
enum Command {
    /// Boot a pod, run a command on its nodes, and shut it down
    #[command(mut_arg("command", |it| it.required(false).required_unless_present("config")))]
    Run(run::Arguments),
    /// Run a command on a pool without coherence, and find its missing flushes
    Check(check::Arguments),
    /// Boot a pod that stays up, and return when it is ready
    Up(pods::Up),
    /// Run a command on the nodes of a pod that is up
    Exec {
        #[command(flatten)]
        name: pods::Name,
        #[command(flatten)]
        job: options::JobOptions,
        #[command(flatten)]
        env: software::Environment,
        #[command(flatten)]
        user: software::UserOption,
    },
    /// Open a shell on one node
    Shell {
        #[command(flatten)]
        name: pods::Name,
        #[arg(default_value_t = 0, value_parser = nodes::node)]
        node: usize,
        #[command(flatten)]
        user: software::UserOption,
    },
    /// Copy files and folders into a pod that is up, out of it, or between its nodes
    Cp(copy::Arguments),
    /// Show your pods that are up
    List {
        /// As JSON
        #[arg(long)]
        json: bool,
    },
    /// Show a pod's nodes and counters
    Status {
        #[command(flatten)]
        name: pods::Name,
        /// As JSON, in the shape of --stats
        #[arg(long)]
        json: bool,
    },
    /// Watch who owns and maps how much, with hit, miss and invalidation rates
    Top(top::Arguments),
    /// Kill, pause, resume, restart or dump one node
    Node {
        #[command(flatten)]
        name: pods::Name,
        #[command(subcommand)]
        command: pods::NodeCommand,
    },
    /// Attach gdb to a node's kernel, in a pod that has --gdb
    Gdb(gdb::Arguments),
    /// Add a pool or an expander to a pod that is up, or remove it
    Device(devices::Plugging),
    /// Give a device poison, an event, a protocol error or bad health
    Inject(devices::Injection),
    /// Draw the fabric of a pod that is up, or the one that the options describe
    Topology(topology::Arguments),
    /// Write a pod's dirty data to its store, and stop it
    Down(pods::Name),
    /// In a node: wait until every node that runs the command has come here
    Barrier,
    /// Run one workload with a cache in each node and with DPC, and show the difference
    Demo(options::AccelOption),
    /// Measure cxlpod against its peers, or your own command under each cache mode
    Bench(measure::BenchArguments),
    /// Simulate page migration between hosts that share CXL memory; needs no pod
    Sim(sim::Arguments),
    /// What `demo` and `bench` run in the nodes
    #[command(hide = true)]
    Workload { arguments: Vec<String> },
    /// Say what this machine has, and how to get what it lacks
    Doctor(doctor::Arguments),
    /// Make a root file system for --image
    #[command(subcommand)]
    Image(software::ImageCommand),
    /// Build the guest kernel, or find its files
    #[command(subcommand)]
    Kernel(kernel::Command),
    /// Print the script with which a shell completes cxlpod's arguments
    Completions { shell: clap_complete::Shell },
    /// Put this program, its guest, man pages and completions under a prefix
    #[command(hide = true)]
    Package { prefix: std::path::PathBuf },
}

/// The exit code for a failure of `cxlpod` itself.
const FAILURE: u8 = 125;

fn main() -> ExitCode {
    let (command, origins) = match log::start().and_then(|()| config_file::parse_command_line()) {
        Ok(parsed) => parsed,
        Err(error) => return report(&error.into()).into(),
    };
    let result = match command {
        Command::Run(arguments) => run::run(arguments),
        Command::Check(arguments) => check::run(arguments),
        Command::Up(up) => pods::up(up),
        Command::Exec {
            name,
            job,
            env,
            user,
        } => pods::exec(&name, job, &env, &user),
        Command::Shell { name, node, user } => pods::shell(&name, node, &user),
        Command::Cp(arguments) => copy::run(&arguments),
        Command::List { json } => pods::list(json),
        Command::Status { name, json } => pods::status(&name, json),
        Command::Top(arguments) => top::run(&arguments),
        Command::Node { name, command } => pods::node(&name, &command),
        Command::Gdb(arguments) => gdb::run(arguments),
        Command::Device(plugging) => devices::plug(plugging),
        Command::Inject(injection) => devices::inject(injection),
        Command::Topology(arguments) => topology::draw(&arguments, origins.describe_a_pod),
        Command::Down(name) => pods::down(&name),
        Command::Barrier => return cxlpod_protocol::barrier::main(),
        Command::Demo(accel) => measure::demo(accel),
        Command::Bench(arguments) => measure::bench(arguments),
        Command::Sim(arguments) => sim::run(&arguments),
        Command::Workload { arguments } => cxlpod_bench::workloads::run(&arguments)
            .map(|()| 0)
            .map_err(Into::into),
        Command::Doctor(arguments) => doctor::run(&arguments),
        Command::Image(command) => software::image(command),
        Command::Kernel(command) => kernel::run(command).map(|()| 0),
        Command::Completions { shell } => package::print_completions(shell).map(|()| 0),
        Command::Package { prefix } => package::fill(&prefix).map(|()| 0),
    };
    ExitCode::from(result.unwrap_or_else(|error| report(&origins.locate(error))))
}

/// Prints an error, and returns the exit code for it.
fn report(error: &anyhow::Error) -> u8 {
    say(format_args!("{error:#}"));
    let known = match error.downcast_ref() {
        Some(cxlpod_bench::Error::Pod(error)) => Some(error),
        _ => error.downcast_ref(),
    };
    known.map_or(FAILURE, cxlpod_vmm::Error::exit_code)
}
