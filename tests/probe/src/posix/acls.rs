//! POSIX access control lists.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;

use libc::{EACCES, ENODATA};

use crate::check::{fails, holds, same};
use crate::files;
use crate::pod::Pod;
use crate::sys::process::{self, as_user};
use crate::sys::xattr::by_name::{get, list, remove, set};

const ACCESS: &str = "system.posix_acl_access";
const DEFAULT: &str = "system.posix_acl_default";

const FRIEND: u32 = 1234;
const STRANGER: u32 = 2345;

/// A list that gives rights to the owner, and within a mask to [`FRIEND`], in the kernel's format.
fn acl(owner: u32, friend: u32, mask: u32) -> Vec<u8> {
    const VERSION: u32 = 2;
    let entry = |tag: u32, rights: u32, id: u32| [tag | rights << 16, id];
    let entries = [
        entry(0x01, owner, !0),
        entry(0x02, friend, FRIEND),
        entry(0x04, 0, !0),
        entry(0x10, mask, !0),
        entry(0x20, 0, !0),
    ];
    let words = [&[VERSION], entries.as_flattened()].concat();
    words.into_iter().flat_map(u32::to_le_bytes).collect()
}

#[track_caller]
fn has(name: &str, mode: u32, access: Vec<u8>) {
    // First, since `stat` would refresh what is cached.
    same(get(name, ACCESS).expect("getxattr"), access, name);
    let seen = fs::metadata(name).expect("stat").mode() & 0o7777;
    same(format!("{seen:o}"), format!("{mode:o}"), name);
}

pub fn access(pod: Pod) {
    let friend_is_refused = |what| {
        pod.all(|| as_user(FRIEND, &[], || fails(File::open("file"), EACCES, what)));
    };
    pod.on(0, || {
        files::put("file", "secret");
        files::chmod(".", 0o755);
        files::chmod("file", 0o600);
    });
    friend_is_refused("reading without a list");

    pod.on(0, || set("file", ACCESS, &acl(6, 6, 6)).expect("setxattr"));
    pod.all(|| {
        as_user(FRIEND, &[], || drop(files::open("file")));
        as_user(STRANGER, &[], || {
            fails(File::open("file"), EACCES, "reading as a stranger")
        });
        has("file", 0o660, acl(6, 6, 6));
        same(list("file"), vec![ACCESS.into()], "names");
    });

    // Only the list changes, and not the mode.
    pod.on(1, || set("file", ACCESS, &acl(6, 0, 6)).expect("setxattr"));
    friend_is_refused("reading after the entry lost its rights");
    pod.on(1, || set("file", ACCESS, &acl(6, 6, 6)).expect("setxattr"));

    for (setter, masks) in [(0, [4, 6]), (1, [7, 4])] {
        let set_mask = |mask| set("file", ACCESS, &acl(6, 6, mask)).expect("setxattr");
        pod.on(setter, || masks.map(set_mask));
        pod.all(|| has("file", 0o600 | masks[1] << 3, acl(6, 6, masks[1])));
    }

    pod.on(0, || files::chmod("file", 0o640));
    pod.all(|| {
        as_user(FRIEND, &[], || {
            fails(files::try_open("file", 0), EACCES, "writing past the mask");
            holds("file", "secret");
        });
        has("file", 0o640, acl(6, 6, 4));
    });

    pod.on(1, || remove("file", ACCESS).expect("removexattr"));
    friend_is_refused("reading after the list was removed");
    fails(get("file", ACCESS), ENODATA, "a removed list");
}

pub fn inheritance(pod: Pod) {
    let create_with_umask = |file, folder| {
        let child = process::fork(|| {
            process::set_umask(0o077);
            files::put(file, "text");
            fs::create_dir(folder).expect("mkdir");
        });
        child.succeeds();
    };
    pod.on(1, || create_with_umask("early-file", "early-folder"));
    pod.on(0, || {
        files::chmod(".", 0o755);
        set(".", DEFAULT, &acl(7, 7, 7)).expect("setxattr");
    });
    pod.on(1, || create_with_umask("file", "folder"));

    let mode = |name| fs::metadata(name).expect("stat").mode() & 0o777;
    same(mode("early-file"), 0o600, "the mode under the umask");
    same(list("early-folder"), vec![], "the lists of an older folder");
    as_user(FRIEND, &[], || {
        holds("file", "text");
        files::put(format!("folder/by-{}", pod.node), "");
    });
    pod.barrier();
    has("file", 0o660, acl(6, 7, 6));
    has("folder", 0o770, acl(7, 7, 7));
    has("folder/by-0", 0o660, acl(6, 7, 6));
    let inherited = get("folder", DEFAULT).expect("getxattr");
    same(inherited, acl(7, 7, 7), "a new folder's default list");
}
