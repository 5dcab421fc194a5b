//! `cxlpod bench` and `cxlpod demo`.

use std::ffi::OsString;
use std::fmt::Display;
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Arg;
use cxlpod_bench::demo::Demo;
use cxlpod_bench::{Bench, ObjectCacheBench, Options, Results, Suite, System};
use cxlpod_vmm::stdio::Blocking;
use cxlpod_vmm::{Cache, Error, PodConfig, Stop};

use crate::options::{AccelOption, HardwareOptions};

#[derive(clap::Args)]
#[command(mut_args(only_with_a_command))]
pub struct BenchArguments {
    /// micro, apps, boot, memory, directory, stream, migration, cxl, contention, files, coherence or object-cache [default: the first five]
    #[arg(value_parser = |name: &str| named(name, &[&Suite::BUILT_IN[..], &Suite::NAMED].concat()), conflicts_with = "command")]
    suite: Option<Suite>,
    /// Smaller files, fewer systems and one repeat
    #[arg(long)]
    quick: bool,
    /// Some of strong, relaxed, per-node, off, qemu and nfs
    #[arg(long, value_name = "A,B", value_delimiter = ',', value_parser = |name: &str| named(name, &System::ALL))]
    systems: Option<Vec<System>>,
    /// How often to measure everything [default: 3, and 1 for object-cache]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1000))]
    repeats: Option<u16>,
    /// Write report.html and results.json into this folder
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// For object-cache: replay this trace in Twitter's format, plain or zstd
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Your own command, to time on all nodes under each cache mode
    #[arg(value_name = "CMD", last = true)]
    command: Vec<OsString>,
    #[command(flatten, next_help_heading = "Pod")]
    pod: HardwareOptions,
    #[command(flatten)]
    accel: AccelOption,
}

/// The suites choose these for themselves.
fn only_with_a_command(option: Arg) -> Arg {
    match option.get_id().as_str() {
        "nodes" | "memory" | "cpus" | "pool" | "pool_file" | "expander" | "store" | "image"
        | "kernel" | "share" | "env" | "collect" | "config" | "pool_align" | "home" | "user" => {
            option.requires("command").conflicts_with("suite")
        }
        _ => option,
    }
}

pub fn named<T: Copy + Display>(name: &str, choices: &[T]) -> Result<T, String> {
    let names: Vec<_> = choices.iter().map(T::to_string).collect();
    let place = names
        .iter()
        .position(|choice| choice.eq_ignore_ascii_case(name.trim()));
    place
        .map(|place| choices[place])
        .ok_or_else(|| format!("give one of {}", names.join(", ")))
}

pub fn cannot_write(folder: &Path) -> String {
    format!("cannot write to --out {}", folder.display())
}

/// Makes the folder for `--out`, and tries it before there are results to lose.
pub fn prepare_out(folder: &Path) -> Result<(), Error> {
    let made = std::fs::create_dir_all(folder).and_then(|()| tempfile::tempfile_in(folder));
    made.map(drop)
        .map_err(|cause| Error::BadOption(format!("{}: {cause}", cannot_write(folder))))
}

pub fn bench(arguments: BenchArguments) -> Result<u8> {
    let is_object_cache = arguments.suite == Some(Suite::ObjectCache);
    if arguments.trace.is_some() && !is_object_cache {
        return Err(Error::BadOption("--trace is for the object-cache suite".into()).into());
    }
    if let Some(suite @ (Suite::ObjectCache | Suite::Coherence)) = arguments.suite
        && arguments.systems.is_some()
    {
        return Err(Error::BadOption(format!("the {suite} suite has no --systems")).into());
    }
    let mut pod = pod_for(&arguments.pod, arguments.systems.as_deref())?;
    pod.software.programs = arguments.command.first().map(|it| vec![it.clone()]);
    arguments.pod.pass_over_tasks();
    if let Some(suite @ (Suite::Directory | Suite::ObjectCache | Suite::Coherence)) =
        arguments.suite
        && (pod.store_latency.is_some() || pod.store_bandwidth.is_some())
    {
        return Err(Error::BadOption(format!("the {suite} suite has no store to model")).into());
    }
    let out = arguments.out.as_deref();
    out.map(prepare_out).transpose()?;
    if is_object_cache {
        let bench = ObjectCacheBench {
            trace: arguments.trace,
            quick: arguments.quick,
            repeats: arguments.repeats.unwrap_or(1).into(),
        };
        let blame = |error| match error {
            cxlpod_bench::Error::Trace { .. } => Error::BadOption(error.to_string()).into(),
            _ => error,
        };
        return report(out, |it| bench.run(it, &Stop::on_signals()).map_err(blame));
    }
    let repeats = (arguments.repeats).map_or(if arguments.quick { 1 } else { 3 }, usize::from);
    if arguments.suite == Some(Suite::Coherence) {
        return report(out, |it| cxlpod_bench::measure_coherence(repeats, it));
    }
    let bench = Bench::prepare(Options {
        suites: match arguments.suite {
            Some(suite) => vec![suite],
            None if arguments.command.is_empty() => Suite::BUILT_IN.into(),
            None => vec![Suite::Own],
        },
        systems: arguments.systems,
        quick: arguments.quick,
        repeats,
        pod,
        command: arguments.command,
    })?;
    arguments.accel.with_kvm(&bench.needs(), |stop| {
        report(out, |results| bench.run(results, stop))
    })
}

/// Each system sets its own cache mode. The one here says whether the user's kernel needs DPC.
fn pod_for(options: &HardwareOptions, systems: Option<&[System]>) -> Result<PodConfig, Error> {
    let mut pod = options.config();
    let Some(systems) = systems else {
        return Ok(pod);
    };
    let own = &pod.software;
    let brings_files = [&own.image, &own.kernel, &own.collect]
        .iter()
        .any(|path| path.is_some());
    if systems.contains(&System::Qemu) && (brings_files || !own.shares.is_empty()) {
        let message = "the qemu system has no --image, --kernel, --share or --collect";
        return Err(Error::BadOption(message.into()));
    }
    let is_dpc = |system: &System| matches!(system, System::Pod(Cache::Strong | Cache::Relaxed));
    if !systems.iter().any(is_dpc) {
        pod.cache = Cache::PerNode;
    }
    Ok(pod)
}

/// Prints and saves what `run` measures, even if it then fails.
fn report(
    out: Option<&Path>,
    run: impl FnOnce(&mut Results) -> Result<(), cxlpod_bench::Error>,
) -> Result<u8> {
    let mut results = Results::default();
    let ran = run(&mut results);
    if results.is_empty() {
        return Ok(ran.map(|()| 0)?);
    }
    let printed = write!(Blocking::stdout(), "{results}");
    if let Some(folder) = out {
        results.save(folder).with_context(|| cannot_write(folder))?;
    }
    ran?;
    Ok(printed.map(|()| 0)?)
}

pub fn demo(accel: AccelOption) -> Result<u8> {
    let demo = Demo::prepare()?;
    accel.with_kvm(&demo.needs(), |stop| {
        write!(Blocking::stdout(), "{}", demo.run(stop)?)?;
        Ok(0)
    })
}
