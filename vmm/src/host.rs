//! What the machine that we run on can give.

use std::fs;
use std::path::Path;

use rustix::process::{Resource, getrlimit, setrlimit};

/// The most memory that this process could have: the machine's, or its control group's.
pub(crate) fn memory() -> Option<u64> {
    let machine = rustix::system::sysinfo();
    let machine = machine.totalram.checked_mul(machine.mem_unit.into())?;
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let group = groups.lines().find_map(|line| line.strip_prefix("0::/"));
    let limits = Path::new(group.unwrap_or_default())
        .ancestors()
        .filter_map(|group| {
            let limit = Path::new("/sys/fs/cgroup").join(group).join("memory.max");
            fs::read_to_string(limit).ok()?.trim().parse().ok()
        });
    limits.chain([machine]).min()
}

/// Takes all the descriptors that we may have. A store sizes its cache of them by the limit.
pub(crate) fn raise_descriptor_limit() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    // The lower limit is enough, only slower.
    let _ = setrlimit(Resource::Nofile, limit);
}
