//! What is different for a process that runs inside the carrier.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use std::{env, fs};

use cxlpod_protocol::CARRIER_SYSTEM;
use cxlpod_protocol::tools::CHANGES_SOCKET;

use crate::base::error::{Context, Result};

/// Set in the carrier, to the milliseconds that it took to boot.
pub(crate) const BOOT_VARIABLE: &str = "CXLPOD_CARRIER_BOOT_MS";

/// Set in the carrier, to describe the real machine.
pub(crate) const MACHINE_VARIABLE: &str = "CXLPOD_CARRIER_HOST";

/// Set in the carrier, to a file with what the process outside has found of the user's surroundings.
pub(crate) const SURROUNDINGS_VARIABLE: &str = "CXLPOD_CARRIER_SURROUNDINGS";

/// Set in the carrier, to the start and the end of the RAM that it has not booted with.
pub(crate) const SPARE_VARIABLE: &str = "CXLPOD_CARRIER_SPARE";

/// Set in the carrier, to the real path of a folder that the process outside watches.
pub(crate) const WATCHED_VARIABLE: &str = "CXLPOD_CARRIER_WATCHED";

/// What pods in this process run on: `kvm` or `carrier`.
pub fn accelerator() -> &'static str {
    started().map_or("kvm", |_| "carrier")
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
pub fn cache_files(paths: &[&Path]) -> Result<()> {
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

/// Where the host's changes below `path` will arrive, if the process outside watches it. That
/// connects once, so only the first caller gets them.
pub(crate) fn listen_for_changes(path: &Path) -> Option<UnixListener> {
    static HAS_LISTENED: AtomicBool = AtomicBool::new(false);
    let watched = env::var_os(WATCHED_VARIABLE).filter(|_| changes_unheard(path))?;
    let is_watched = path.canonicalize().ok()?.starts_with(watched);
    if !is_watched || HAS_LISTENED.swap(true, Ordering::Relaxed) {
        return None;
    }
    UnixListener::bind_addr(&SocketAddr::from_abstract_name(CHANGES_SOCKET).ok()?).ok()
}

/// Puts one more block of the carrier's spare RAM online, if there is any.
pub(crate) fn add_memory() -> Option<()> {
    const MEMORY: &str = "/sys/devices/system/memory";
    let spare = env::var(SPARE_VARIABLE).ok()?;
    let (start, end) = spare.split_once(' ')?;
    let size = fs::read_to_string(format!("{MEMORY}/block_size_bytes")).ok()?;
    let size = u64::from_str_radix(size.trim(), 16).ok()?;
    let state = |block| format!("{MEMORY}/memory{block}/state");
    let mut blocks = start.parse::<u64>().ok()?.div_ceil(size)..end.parse::<u64>().ok()? / size;
    let block = blocks.find(|&block| !Path::new(&state(block)).exists())?;
    fs::write(format!("{MEMORY}/probe"), (block * size).to_string()).ok()?;
    fs::write(state(block), "online_kernel").ok()
}
