//! Processes on different nodes see what processes on one local disk would.

mod attributes;
mod exec;
mod locks;
mod names;
mod races;
mod size;
mod transfers;

use std::path::Path;

use crate::cases::{self, Case};
use crate::pod::Pod;
use crate::sys::lock::Kind;

const CASES: &[Case] = &[
    ("size", &size::growth),
    ("append", &size::append),
    ("truncate", &size::truncate),
    ("holes", &size::holes),
    ("fallocate", &size::fallocate),
    ("open-files", &names::open_files),
    ("links", &names::links),
    ("name-cache", &names::cache),
    ("listings", &names::listings),
    ("rename-over", &races::rename_over),
    ("exclusive", &races::exclusive),
    ("create", &races::create),
    ("owners", &attributes::owners),
    ("permissions", &attributes::permissions),
    ("xattrs", &attributes::xattrs),
    ("times", &attributes::times),
    ("direct", &transfers::direct),
    ("sync", &transfers::sync),
    ("sendfile", &transfers::sendfile),
    ("splice", &transfers::splice),
    ("io-uring", &transfers::io_uring),
    ("aio", &transfers::aio),
    ("faulting-buffers", &transfers::faulting_buffers),
    ("flock", &|pod| locks::whole_file(pod, Kind::Flock)),
    ("posix-locks", &|pod| locks::whole_file(pod, Kind::Posix)),
    ("ofd-locks", &|pod| locks::whole_file(pod, Kind::Ofd)),
    ("lock-ranges", &locks::ranges),
    ("deadlock", &locks::deadlock),
    ("exec", &exec::while_evicted),
];

pub fn run(pod: Pod, dir: &Path, names: &[&str]) {
    cases::run(pod, dir, CASES, names);
}
