//! The carrier: one emulated machine that has KVM, for hosts that do not.
//!
//! It boots the nodes' own kernel and agent, with the host's whole file system as its root, served
//! by our own file server. Its one job is this same program with the same arguments, which then
//! finds KVM and goes on as it would anywhere.

mod qemu;
mod relay;
mod tsc;

use std::env;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use cxlpod_protocol::{CARRIER_SYSTEM, Request, Role, Status};
use cxlpod_store::Store;

use crate::config::MIB;
use crate::control::Listener;
use crate::error::{Context, Error, Result};
use crate::job::{Guest, OnFailure, Running};
use crate::link::Link;
use crate::stdio::{Patient, say};
use crate::stop::POLL;
use crate::{Job, Machine, PodConfig, Scratch, Stop, host, pool_file};

pub(crate) use relay::listen;

/// Set in the carrier, to the milliseconds that it took to boot.
const BOOT_VARIABLE: &str = "CXLPOD_CARRIER_BOOT_MS";

/// Set in the carrier, to describe the real machine.
pub(crate) const MACHINE_VARIABLE: &str = "CXLPOD_CARRIER_HOST";

/// The carrier's agent competes with every vCPU of the pod.
const PATIENCE: Duration = Duration::from_secs(60);

/// For the carrier's kernel, its cache of the host's programs, and the VMM.
const OWN_MEMORY: u64 = 768 * MIB;

/// What a program needs of the carrier.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Needs {
    /// The largest pod that it will boot. Its store and pool file are claimed on the host too.
    pub pod: PodConfig,
    /// Whether it reads its standard input.
    pub stdin: bool,
    /// Variables that it gets on top of this process's.
    pub environment: Vec<(OsString, OsString)>,
    /// A socket whose connections are to reach it.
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

/// If this process is in the carrier, how long that took to boot.
pub(crate) fn started() -> Option<Duration> {
    let millis = env::var(BOOT_VARIABLE).ok()?.parse().ok()?;
    Some(Duration::from_millis(millis))
}

/// The carrier's boot counts toward that of the first pod in it.
pub(crate) fn take_boot_time() -> Duration {
    static TAKEN: AtomicBool = AtomicBool::new(false);
    let first = !TAKEN.swap(true, Ordering::Relaxed);
    started().filter(|_| first).unwrap_or_default()
}

/// Where to find the host's programs. The carrier has a mount of them that it may cache for good.
pub(crate) fn cached_host_root() -> &'static Path {
    Path::new(started().map_or("/", |_| CARRIER_SYSTEM))
}

/// In the carrier, puts the cached mount in the place of `paths`, which must not change any more.
pub(crate) fn cache_files(paths: &[&Path]) -> Result<()> {
    for &path in paths.iter().filter(|_| started().is_some()) {
        let cached = Path::new(CARRIER_SYSTEM).join(path.strip_prefix("/").unwrap_or(path));
        rustix::mount::mount_bind(cached, path).during(format_args!("cache {}", path.display()))?;
    }
    Ok(())
}

/// Whether the host answers a read of `path` by filling the buffer behind QEMU's back, which leaves
/// it running the code that it had translated from there.
pub(crate) fn fills_unseen(path: &Path) -> bool {
    started().is_some() && !path.starts_with(CARRIER_SYSTEM)
}

/// Whether `path` is one of the host's files in the carrier, whose kernel hears of no change there.
pub(crate) fn changes_unheard(path: &Path) -> bool {
    let is_served = |it: rustix::fs::StatFs| it.f_type == libc::FUSE_SUPER_MAGIC;
    started().is_some() && rustix::fs::statfs(path).is_ok_and(is_served)
}

/// Runs this program in the carrier, and returns its exit code.
pub(crate) fn run(needs: &Needs, reason: &str) -> Result<u8> {
    needs.pod.check()?;
    let _claim = needs.pod.store.as_ref().map(Store::claim).transpose()?;
    let _files = pool_file::claim_all(&needs.pod)?;
    let images = cxlpod_images::Guest::prepare()?;
    let emulator = cxlpod_images::Qemu::prepare()?;
    let stop = &Stop::on_signals();
    say(format_args!(
        "running in the carrier, an emulated machine, {reason}"
    ));
    let started = Instant::now();
    host::raise_descriptor_limit();

    // Whatever happens to the carrier, the temporary files that it made go.
    let scratch = Scratch::new().during("make a temporary folder")?;
    let folder = env::current_dir().during("find the current folder")?;
    let (link, agent) = Link::open("the carrier".to_owned(), PATIENCE)?;
    let ram = needs.pod.total_ram();
    let _machine = qemu::start(qemu::Parts {
        emulator,
        images,
        cpus: host::cores()
            .min(needs.pod.nodes * needs.pod.cpus + 1)
            .min(63),
        memory: (ram + ram / 16 + OWN_MEMORY).next_multiple_of(2 * MIB),
        host: Store::passthrough("/")
            .during("serve the carrier the host's files")?
            .into(),
        system: Store::view(Path::new("/"), &["/".into()])
            .during("serve the carrier the host's files")?
            .into(),
        link: link.clone(),
        agent,
    })?;
    link.ask(&Request::SetUp(Role::Carrier));
    link.answer(stop, || 0)?;
    link.limit_silence(Some(PATIENCE));
    tracing::debug!(took = ?started.elapsed(), "the carrier is up");

    let program: PathBuf = env::current_exe().during("find this program")?;
    let mut job = Job::new([program.into()].into_iter().chain(env::args_os().skip(1)));
    job.stdin = needs.stdin.then(|| Box::new(Patient::stdin()) as _);
    let guest = Guest {
        node: 0,
        link: link.clone(),
        environment: [
            environment(started.elapsed(), scratch.path())?,
            needs.environment.clone(),
        ]
        .concat(),
    };
    let running = Running::start(job, vec![guest], folder.into(), OnFailure::End)?;
    let status = supervise(running, needs, &link, stop)?;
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

/// Passes on connections, and a stop. It then waits on, for the program has dirty data to write.
fn supervise(mut running: Running, needs: &Needs, link: &Arc<Link>, stop: &Stop) -> Result<Status> {
    let mut passed_on = false;
    loop {
        let mut wait = POLL;
        if let Some(listener) = &needs.listener {
            let connection = listener.accept(std::mem::take(&mut wait));
            connection
                .into_iter()
                .for_each(|connection| relay::pass_on(connection, link.clone()));
        }
        if let Some(statuses) = running.wait(wait)? {
            return Ok(statuses[0]);
        }
        if let Some(signal) = stop.signal().filter(|_| !passed_on) {
            running.signal(signal);
            passed_on = true;
        }
    }
}
