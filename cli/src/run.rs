//! `cxlpod run`.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use cxlpod_vmm::stdio::say;
use cxlpod_vmm::{Error, Job, Needs, Outcome, Pod, PodConfig, Stats, Stop};

use crate::options::{JobOptions, PodOptions};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    job: JobOptions,
    /// Write the pod's counters here, as JSON, when the command ends
    #[arg(long, value_name = "FILE")]
    stats: Option<PathBuf>,
    #[command(flatten)]
    pod: PodOptions,
}

pub fn run(arguments: Arguments) -> Result<u8> {
    let (config, job) = (arguments.pod.config(), arguments.job.job());
    config.check()?;
    job.check(&config)?;
    if let Some(path) = &arguments.stats {
        check_writable(path)?;
    }

    let mut needs = Needs::new(config.clone());
    needs.stdin = match &job.on {
        Some(on) => on.iter().all(|&node| node == on[0]),
        None => config.nodes == 1,
    };
    let stats = arguments.stats.as_deref();
    (arguments.pod.accel).with_kvm(&needs, |stop| run_pod(&config, job, stats, stop))
}

fn run_pod(config: &PodConfig, job: Job, stats: Option<&Path>, stop: &Stop) -> Result<u8> {
    let pod = Pod::boot(config, stop)?;
    let outcome = pod.run(job);
    let saved = stats.map_or(Ok(()), |path| save(&pod.stats(), path));
    let code = match outcome {
        Ok(outcome) => conclude(&outcome),
        Err(error) => crate::report(&error.into()),
    };
    warn(pod.shut_down()?);
    saved.map(|()| code)
}

/// Says what the command cannot have said of its end, and returns the exit code.
pub fn conclude(outcome: &Outcome) -> u8 {
    if *outcome == Outcome::TimedOut {
        say("the command was killed at its --timeout");
    }
    outcome.exit_code()
}

pub fn warn(warnings: Vec<String>) {
    warnings.iter().for_each(say);
}

/// Leaves an earlier file as it is, and no new one, in case the run never gets to its end.
fn check_writable(path: &Path) -> Result<(), Error> {
    let checked = match path.metadata() {
        // Opening a pipe would wait for its reader, and closing it would send that away.
        Ok(found) if !found.is_file() && !found.is_dir() => Ok(()),
        Ok(_) => File::options().write(true).open(path).map(drop),
        Err(_) => File::create(path).and_then(|_| std::fs::remove_file(path.canonicalize()?)),
    };
    checked.map_err(|cause| {
        Error::BadOption(format!("cannot write --stats {}: {cause}", path.display()))
    })
}

fn save(stats: &Stats, path: &Path) -> Result<()> {
    let json = serde_json::to_string_pretty(stats)? + "\n";
    let written = File::create(path).and_then(|mut file| file.write_all(json.as_bytes()));
    written.with_context(|| format!("cannot write --stats {}", path.display()))
}
