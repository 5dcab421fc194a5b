//! The store, on real folders.

#[path = "../common/mod.rs"]
mod common;

mod confinement;
mod data;
mod events;
mod identity;
mod names;
mod open;
mod times;
mod view;
mod watch;
mod writers;
mod xattrs;

use rustix::process::{Gid, Uid, geteuid};
use rustix::thread::{set_thread_groups, set_thread_res_gid, set_thread_res_uid};

/// Runs `test` as a user who is not root.
fn unprivileged(test: impl FnOnce() + Send) {
    const NOBODY: u32 = 65534;
    let run = move || {
        if geteuid().is_root() {
            let (uid, gid) = (Uid::from_raw(NOBODY), Gid::from_raw(NOBODY));
            set_thread_groups(&[]).unwrap();
            set_thread_res_gid(gid, gid, gid).unwrap();
            set_thread_res_uid(uid, uid, uid).unwrap();
        }
        test();
    };
    std::thread::scope(|scope| scope.spawn(run).join().unwrap());
}
