//! Processes on different nodes see what processes on one local disk would.

mod acls;
mod attributes;
mod blocks;
mod exec;
mod futexes;
mod locks;
mod names;
mod overlaps;
mod parents;
mod pids;
mod privileged;
mod races;
mod shifts;
mod size;
mod times;
mod transfers;
mod watches;

use std::path::Path;

use crate::cases::{self, Case};
use crate::knobs::Knobs;
use crate::pod::Pod;
use crate::sys::lock::Kind;

const CASES: &[Case] = &[
    ("size", &size::growth),
    ("append", &size::append),
    ("truncate", &size::truncate),
    ("holes", &size::holes),
    ("fallocate", &size::fallocate),
    ("shifts", &shifts::move_data_or_refuse),
    ("blocks", &blocks::of_dirty_files),
    ("mapped-tail", &size::mapped_tail),
    ("overlaps", &overlaps::never_mix),
    ("open-files", &names::open_files),
    ("links", &names::links),
    ("name-cache", &names::cache),
    ("names-ahead", &names::looked_up_ahead),
    ("listings", &names::listings),
    ("parents", &parents::after_a_move),
    ("tmpfile", &names::temporary_files),
    ("whiteouts", &names::whiteouts),
    ("rename-over", &races::rename_over),
    ("exclusive", &races::exclusive),
    ("create", &races::create),
    ("owners", &attributes::owners),
    ("permissions", &attributes::permissions),
    ("xattrs", &attributes::xattrs),
    ("security-xattrs", &privileged::security),
    ("trusted-xattrs", &privileged::trusted),
    ("long-xattrs", &privileged::long_names),
    ("acls", &acls::access),
    ("default-acls", &acls::inheritance),
    ("times", &times::set),
    ("ctime", &times::change),
    ("atime", &times::access),
    ("direct", &transfers::direct),
    ("sync", &transfers::sync),
    ("sendfile", &transfers::sendfile),
    ("splice", &transfers::splice),
    ("io-uring", &transfers::io_uring),
    ("aio", &transfers::aio),
    ("nowait", &transfers::without_waiting),
    ("faulting-buffers", &transfers::faulting_buffers),
    ("flock", &|pod| locks::whole_file(pod, Kind::Flock)),
    ("posix-locks", &|pod| locks::whole_file(pod, Kind::Posix)),
    ("ofd-locks", &|pod| locks::whole_file(pod, Kind::Ofd)),
    ("lock-ranges", &locks::ranges),
    ("deadlock", &locks::deadlock),
    ("pids", &pids::differ),
    ("mutex", &futexes::mutex),
    ("condition", &futexes::condition),
    ("semaphore", &futexes::semaphore),
    ("barrier", &futexes::barrier),
    ("robust-mutex", &futexes::robust_mutex),
    ("inotify", &watches::changes),
    ("late-watch", &watches::late),
    ("exec", &exec::while_evicted),
];

pub fn run(pod: Pod, dir: &Path, names: &[&str], knobs: Option<Knobs>) {
    let mtime: Case = ("mtime", &|pod| times::modification(pod, knobs));
    cases::run(pod, dir, &[CASES, &[mtime]].concat(), names);
}

/// The case `shifts`, on a store that must not refuse.
pub fn run_shifts(pod: Pod, dir: &Path) {
    cases::run(pod, dir, &[("shifts", &shifts::move_data)], &[]);
}
