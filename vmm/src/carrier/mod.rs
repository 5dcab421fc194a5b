//! The carrier: one emulated machine that has KVM, for hosts that do not.
//!
//! It boots the nodes' own kernel and agent, with the host's whole file system as its root, served
//! by our own file server. Its one job is this same program with the same arguments, or for one
//! test alone, which then finds KVM and goes on as it would anywhere.

mod accel;
mod host_changes;
mod in_test;
mod listener;
mod plugin;
mod qemu;
mod ram;
mod relay;
mod tsc;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{env, fs};

use cxlpod_protocol::{Request, Role, Status};
use cxlpod_store::Store;

use crate::base::error::{Context, Error, Result};
use crate::base::event::SLOW_TICK;
use crate::base::scratch::Scratch;
use crate::base::stdio::{Blocking, say};
use crate::base::stop::Stop;
use crate::config::{PodConfig, Surroundings, pool_file};
use crate::debugger::Sockets;
use crate::host::in_carrier::{
    BOOT_VARIABLE, MACHINE_VARIABLE, SPARE_VARIABLE, SURROUNDINGS_VARIABLE,
};
use crate::host::{self, Machine};
use crate::job::{Guest, Job, OnFailure, Running};
use crate::link::Link;
use crate::network::HostSide;

pub(crate) use accel::prepare;
pub use accel::{Accel, ensure_kvm};
use host_changes::Watched;
pub use in_test::test_with_kvm;
pub(crate) use listener::Listener;
use ram::Ram;
pub(crate) use relay::listen;

/// How long the carrier's agent may be silent. It competes with every vCPU of the pod.
const TIMEOUT: Duration = Duration::from_secs(60);

/// What a program needs of the carrier.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Needs {
    /// The largest pod that it will boot. Its store and pool file are locked on the host too, its
    /// store is watched there, and its ways to the host's network are opened there.
    pub pod: PodConfig,
    /// Whether it reads its standard input.
    pub stdin: bool,
    /// Variables that it gets on top of this process's.
    pub environment: Vec<(OsString, OsString)>,
    /// A socket whose connections are passed on to it.
    pub(crate) listener: Option<Listener>,
}

impl Needs {
    /// For a program that boots such a pod, and reads no input.
    pub fn new(pod: PodConfig) -> Self {
        Self {
            pod,
            stdin: false,
            environment: Vec::new(),
            listener: None,
        }
    }
}

/// Runs this program in the carrier, and returns its exit code.
fn run(needs: &Needs, reason: &str) -> Result<u8> {
    let program = env::current_exe().during("find this program")?;
    let job = Job::new([program.into()].into_iter().chain(env::args_os().skip(1)));
    run_job(job, needs, reason, &Stop::on_signals())
}

/// Boots a carrier, runs `job` in it with this process's environment, and returns its exit code.
fn run_job(mut job: Job, needs: &Needs, reason: &str, stop: &Stop) -> Result<u8> {
    needs.pod.check()?;
    let _store_lock = needs.pod.store.as_ref().map(Store::lock).transpose()?;
    let _files = pool_file::lock_all(&needs.pod)?;
    let host_side = HostSide::open(&needs.pod)?;
    let images = cxlpod_images::Guest::prepare()?;
    let emulator = cxlpod_images::Qemu::prepare()?;
    let views = needs.pod.view_size() * needs.pod.nodes as u64;
    if views > 0 {
        plugin::check(&emulator)?;
    }
    say(format_args!(
        "running in the carrier, an emulated machine, {reason}"
    ));
    let started = Instant::now();
    host::raise_descriptor_limit();

    // Whatever happens to the carrier, the temporary files that it made go.
    let scratch = Scratch::new().during("make a temporary folder")?;
    let folder = env::current_dir().during("find the current folder")?;
    let (link, agent) = Link::open("the carrier".to_owned(), TIMEOUT)?;
    let ram = Ram::of(&needs.pod);
    let host = Arc::new(Store::passthrough("/").during("serve the carrier the host's files")?);
    let watched = Watched::begin(needs, &host, scratch.path());
    let machine = qemu::start(qemu::Parts {
        emulator,
        images,
        cpus: host::cores()
            .min(needs.pod.nodes * needs.pod.cpus + 1)
            .min(63),
        ram,
        views,
        host,
        system: Store::view(Path::new("/"), &["/".into()])
            .during("serve the carrier the host's files")?
            .into(),
        link: link.clone(),
        agent,
    })?;
    link.ask(&Request::SetUp(Role::Carrier));
    let surroundings = write_surroundings(&needs.pod, scratch.path())?;
    link.answer(stop, || 0).map_err(plugin::blame)?;
    link.limit_silence(Some(TIMEOUT));
    tracing::debug!(took = ?started.elapsed(), "the carrier is up");

    job.stdin = needs.stdin.then(|| Box::new(Blocking::stdin()) as _);
    let spare = ram
        .spare_range()
        .map(|it| format!("{} {}", it.start, it.end));
    let mut environment = environment(started.elapsed(), scratch.path())?;
    environment.push((SURROUNDINGS_VARIABLE.into(), surroundings.into()));
    environment.extend(spare.map(|it| (SPARE_VARIABLE.into(), it.into())));
    environment.extend(needs.environment.clone());
    if let Some(watched) = watched {
        environment.push(watched.variable());
        relay::pass_on_changes(watched.forward()?, &link);
    }
    let guest = Guest {
        environment,
        ..relay::carrier(&link)
    };
    let to_carrier = link.clone();
    let _network =
        host_side.serve(move |purpose, it| relay::pass_on_network(purpose, it, &to_carrier))?;
    let to_carrier = link.clone();
    let _debuggers = Sockets::open(&needs.pod, move |node, it| {
        relay::pass_on_debugger(node, it, &to_carrier)
    })?;
    let running = Running::start(job, vec![guest], folder.into(), OnFailure::End)?;
    let status = supervise(running, needs, &link, stop, || {
        ram.check(machine.process.id())
    })?;
    tracing::debug!(?status, "cxlpod has ended in the carrier");
    link.warnings().iter().for_each(say);
    match status {
        Status::Code(code) => Ok(code),
        // The program had not yet begun to catch it.
        Status::Signal(signal) if stop.signal() == Some(signal.into()) => {
            Err(Error::Stopped(signal.into()))
        }
        Status::Signal(signal) => Err(Error::Guest(format!(
            "signal {signal} killed cxlpod in the carrier"
        ))),
    }
}

fn write_surroundings(pod: &PodConfig, scratch: &Path) -> Result<PathBuf> {
    let path = scratch.join("surroundings");
    let written =
        borsh::to_vec(&Surroundings::of(&pod.software)).and_then(|it| fs::write(&path, it));
    written.during(format_args!("write {}", path.display()))?;
    Ok(path)
}

fn environment(boot_time: Duration, scratch: &Path) -> Result<Vec<(OsString, OsString)>> {
    let cache = cxlpod_images::Cache::locate()?;
    let ours = [
        (BOOT_VARIABLE, boot_time.as_millis().to_string().into()),
        (
            MACHINE_VARIABLE,
            serde_json::to_string(&Machine::this())
                .during("describe this machine")?
                .into(),
        ),
        ("TMPDIR", scratch.into()),
        ("CXLPOD_CACHE", cache.path().into()),
    ];
    Ok(env::vars_os()
        .chain(ours.map(|(name, value)| (name.into(), value)))
        .chain(host::caller())
        .collect())
}

/// Passes on connections, and a stop, which a failure of `check` is too. It then waits on, for the
/// program has dirty data to write.
fn supervise(
    mut running: Running,
    needs: &Needs,
    link: &Arc<Link>,
    stop: &Stop,
    check: impl Fn() -> Result<()>,
) -> Result<Status> {
    let (mut passed_on, mut checked) = (false, Ok(()));
    loop {
        let listener = needs.listener.as_ref();
        if let Some(connection) = listener.and_then(Listener::accept) {
            relay::pass_on_order(connection, link);
        }
        let others = [
            listener.and_then(Listener::source),
            stop.source().filter(|_| !passed_on),
        ];
        if let Some(statuses) = running.wait(SLOW_TICK, &others)? {
            return checked.map(|()| statuses[0]);
        }
        checked = checked.and_then(|()| check());
        let signal = stop.signal().or(checked.is_err().then_some(libc::SIGTERM));
        if let Some(signal) = signal.filter(|_| !passed_on) {
            running.signal(signal);
            passed_on = true;
        }
    }
}
