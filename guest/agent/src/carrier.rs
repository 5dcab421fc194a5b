//! Making a guest into the carrier.

use std::path::Path;
use std::{fs, io};

use cxlpod_protocol::{CARRIER_SYSTEM, HOST_TAG, SYSTEM_TAG};
use rustix::thread::{sched_getaffinity, sched_setaffinity};

use crate::context::Context;
use crate::mounts::{NEW_ROOT, bind, enter_new_root, mount};
use crate::tuning::tune;

/// The carrier sees the host's files as the process that started it does.
pub fn set_up() -> io::Result<()> {
    start_other_cpus().during("start the other CPUs")?;
    avoid_first_cpu().during("leave the first CPU")?;
    mount(HOST_TAG, NEW_ROOT, "virtiofs", c"")?;
    mount(SYSTEM_TAG, CARRIER_SYSTEM, "virtiofs", c"")?;
    let shared_memory = Path::new(NEW_ROOT).join("dev/shm");
    if shared_memory.is_dir() {
        bind(shared_memory, "/dev/shm")?;
    }
    enter_new_root()?;
    // Huge pages behind the nodes' RAM spare them most nested page faults.
    tune(
        "/sys/kernel/mm/transparent_hugepage/shmem_enabled",
        "advise",
    );
    Ok(())
}

/// The kernel has set its devices up on CPU 0 alone. Their interrupts now move off it.
fn start_other_cpus() -> io::Result<()> {
    let switch = |cpu| format!("/sys/devices/system/cpu/cpu{cpu}/online");
    let others: Vec<_> = (1..)
        .take_while(|&cpu| Path::new(&switch(cpu)).exists())
        .collect();
    others
        .iter()
        .try_for_each(|&cpu| fs::write(switch(cpu), "1"))?;
    for interrupt in fs::read_dir("/proc/irq")? {
        let affinity = interrupt?.path().join("smp_affinity_list");
        // Some are the kernel's to place, and not every entry is an interrupt.
        let _ = fs::write(affinity, format!("1-{}", others.len()));
    }
    Ok(())
}

/// Keeps the commands that this thread starts off CPU 0.
///
/// Whenever any CPU restores its FPU state, QEMU clears a flag of CPU 0 without a lock. The same
/// word says whether that CPU uses nested paging and takes interrupts, so a node that it is just
/// entering or leaving can end up running on the carrier's memory.
fn avoid_first_cpu() -> io::Result<()> {
    let mut cpus = sched_getaffinity(None)?;
    cpus.unset(0);
    Ok(sched_setaffinity(None, &cpus)?)
}
