//! `cxlpod doctor`: what this machine has, how to get what it lacks, and whether a pod works on it.

mod in_node;
mod machine;
mod trial;

use std::io::Write;

use anyhow::Result;
use cxlpod_vmm::stdio::Blocking;

use crate::options::AccelOption;

#[derive(clap::Args)]
pub struct Arguments {
    /// Boot a small pod too, and try each feature in it. The output is all that a bug report needs
    #[arg(long)]
    run: bool,
    #[command(flatten)]
    accel: AccelOption,
    /// What --run has a node do
    #[arg(long, hide = true)]
    in_node: Option<in_node::Step>,
}

enum Finding {
    Good(String),
    /// Pods run, but slower, smaller or after a wait.
    Note(String),
    /// No pod runs until this is fixed, or a feature has failed.
    Problem(String),
}

/// Prints each finding as it comes.
#[derive(Default)]
struct Report {
    has_problem: bool,
}

impl Report {
    fn add(&mut self, subject: &str, finding: Finding) {
        let (mark, text) = match finding {
            Finding::Good(text) => ("ok", text),
            Finding::Note(text) => ("note", text),
            Finding::Problem(text) => {
                self.has_problem = true;
                ("FAIL", text)
            }
        };
        let text = text.trim_end().replace('\n', &format!("\n{:21}", ""));
        // A reader that has left, as `head` does, changes no verdict.
        let _ = writeln!(Blocking::stdout(), "{mark:<5} {subject:<14} {text}");
    }
}

/// Prints one line for each check, and exits with 1 if any has failed.
pub fn run(arguments: &Arguments) -> Result<u8> {
    if let Some(step) = arguments.in_node {
        return Ok(in_node::run(step).map(|()| 0)?);
    }
    let mut report = Report::default();
    let accel = arguments.accel.choice();
    machine::examine(&mut report, accel);
    if arguments.run && !report.has_problem {
        trial::run(&mut report, accel)?;
    }
    Ok(report.has_problem.into())
}
