//! Owners, modes and extended attributes.

use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, chown};

use libc::{EACCES, ENODATA, EPERM, XATTR_CREATE, XATTR_REPLACE};

use crate::check::{fails, holds, same};
use crate::files::{self, chmod};
use crate::pod::Pod;
use crate::sys::process::as_user;
use crate::sys::xattr;

const OWNER: u32 = 1234;
const STRANGER: u32 = 2345;
const GROUP: u32 = 3456;

pub fn owners(pod: Pod) {
    let file = pod.all(|| files::open_with("file", libc::O_CREAT));
    let all_see = |user: u32, group: u32, mode: u32| {
        for stat in [file.metadata(), fs::metadata("file")] {
            let stat = stat.expect("stat");
            let seen = format!("{}:{} {:o}", stat.uid(), stat.gid(), stat.mode() & 0o7777);
            same(seen, format!("{user}:{group} {mode:o}"), "owner and mode");
        }
        pod.barrier();
    };
    pod.on(0, || chmod("file", 0o604));
    all_see(0, 0, 0o604);
    pod.on(1, || {
        chown("file", Some(OWNER), Some(GROUP)).expect("chown")
    });
    all_see(OWNER, GROUP, 0o604);

    // A write by a user takes the set-user-ID bit away, even if a peer has only just set it.
    let write = || as_user(STRANGER, &[], || files::write(&file, 0, b"x"));
    pod.on(1, write);
    pod.on(0, || chmod("file", 0o4755));
    pod.on(1, write);
    all_see(OWNER, GROUP, 0o755);
    pod.on(1, || chmod("file", 0o4711));
    all_see(OWNER, GROUP, 0o4711);
}

pub fn permissions(pod: Pod) {
    pod.on(0, || {
        chmod(".", 0o755);
        fs::create_dir("team").expect("mkdir");
        files::put("team/plan", "secret");
        for (name, mode) in [("team", 0o2775), ("team/plan", 0o640)] {
            chown(name, Some(OWNER), Some(GROUP)).expect("chown");
            chmod(name, mode);
        }
    });
    let own = format!("team/by-{}", pod.node);
    as_user(STRANGER, &[], || {
        fails(
            File::open("team/plan"),
            EACCES,
            "reading from outside the group",
        );
        fails(
            File::create(&own),
            EACCES,
            "creating from outside the group",
        );
    });
    as_user(STRANGER, &[GROUP + 1, GROUP], || {
        holds("team/plan", "secret");
        fails(
            files::try_open("team/plan", 0),
            EACCES,
            "writing as a member",
        );
        fails(
            chown("team/plan", Some(STRANGER), None),
            EPERM,
            "taking the file",
        );
        files::put(&own, "");
    });
    pod.barrier();
    let stat = fs::metadata(format!("team/by-{}", pod.after(pod.node))).expect("stat");
    same(
        (stat.uid(), stat.gid()),
        (STRANGER, GROUP),
        "the owner in a set-group-ID folder",
    );

    pod.on(1, || chmod("team/plan", 0o600));
    pod.all(|| {
        as_user(STRANGER, &[GROUP], || {
            fails(File::open("team/plan"), EACCES, "after chmod")
        })
    });
    pod.on(0, || chmod("team", 0o700));
    as_user(STRANGER, &[GROUP], || {
        fails(fs::metadata(&own), EACCES, "in a closed folder")
    });
}

pub fn xattrs(pod: Pod) {
    let file = pod.all(|| files::open_with("file", libc::O_CREAT));
    let set = |name, value, flags| xattr::set(&file, name, value, flags);
    let all_see = |expected: &[(&str, &str)]| {
        let names = xattr::list(&file).expect("listxattr");
        let get = |name| xattr::get(&file, name).expect("getxattr");
        let seen: Vec<_> = names
            .iter()
            .map(|name| format!("{name}={}", get(name)))
            .collect();
        let expected = expected
            .iter()
            .map(|(name, value)| format!("{name}={value}"));
        same(seen, expected.collect(), "attributes");
        pod.barrier();
    };

    fails(
        xattr::get(&file, "user.a"),
        ENODATA,
        "an attribute not yet set",
    );
    fails(set("user.a", "", XATTR_REPLACE), ENODATA, "XATTR_REPLACE");
    all_see(&[]);
    pod.on(0, || set("user.a", "one", XATTR_CREATE).expect("setxattr"));
    fails(
        set("user.a", "", XATTR_CREATE),
        libc::EEXIST,
        "XATTR_CREATE",
    );
    all_see(&[("user.a", "one")]);
    pod.on(1, || {
        set("user.a", "another", XATTR_REPLACE).expect("setxattr");
        set("user.empty", "", 0).expect("setxattr");
    });
    all_see(&[("user.a", "another"), ("user.empty", "")]);
    pod.on(0, || xattr::remove(&file, "user.a").expect("removexattr"));
    fails(xattr::get(&file, "user.a"), ENODATA, "a removed attribute");
    all_see(&[("user.empty", "")]);
}
