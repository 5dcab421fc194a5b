//! The store, on real folders.

#[path = "../common/mod.rs"]
mod common;

mod confinement;
mod data;
mod identity;
mod names;
mod open;
mod view;
mod watch;

use rustix::process::{Gid, Uid, geteuid};
use rustix::thread::{set_thread_groups, set_thread_res_gid, set_thread_res_uid};

/// Runs `test` as a user who is not root.
fn unprivileged(test: fn()) {
    const NOBODY: u32 = 65534;
    let thread = std::thread::spawn(move || {
        if geteuid().is_root() {
            let (uid, gid) = (Uid::from_raw(NOBODY), Gid::from_raw(NOBODY));
            set_thread_groups(&[]).unwrap();
            set_thread_res_gid(gid, gid, gid).unwrap();
            set_thread_res_uid(uid, uid, uid).unwrap();
        }
        test();
    });
    thread.join().unwrap();
}
