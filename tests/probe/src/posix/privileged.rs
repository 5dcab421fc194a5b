//! Extended attributes outside the `user` name space.

use libc::{ENODATA, EPERM, ERANGE};

use crate::check::{fails, same};
use crate::files;
use crate::pod::Pod;
use crate::sys::process::as_user;
use crate::sys::xattr::by_name::{get, list, remove, set};

const USER: u32 = 1234;

pub fn security(pod: Pod) {
    const CAPABILITY: &str = "security.capability";
    // Revision 2, effective, with `CAP_NET_RAW` permitted.
    let net_raw = [0x0200_0001u32, 1 << 13, 0, 0, 0].map(u32::to_le_bytes);
    let net_raw = net_raw.as_flattened();
    let file = pod.all(|| files::open_with("file", libc::O_CREAT));

    pod.all(|| fails(get("file", "security.label"), ENODATA, "no label yet"));
    pod.on(0, || set("file", "security.label", b"a").expect("setxattr"));
    pod.all(|| same(get("file", "security.label").ok(), Some(b"a".into()), "it"));

    // A write takes capabilities away, even if a peer has only just set them.
    for setter in [0, 1] {
        pod.on(1, || files::write(&file, 0, b"x"));
        pod.on(setter, || {
            set("file", CAPABILITY, net_raw).expect("setxattr")
        });
        pod.except(1, || {
            let seen = get("file", CAPABILITY).expect("getxattr");
            same(&*seen, net_raw, "capabilities");
        });
        pod.on(1, || files::write(&file, 0, b"y"));
        pod.all(|| {
            fails(
                get("file", CAPABILITY),
                ENODATA,
                "capabilities after a write",
            );
            same(list("file"), vec!["security.label".into()], "names");
        });
    }
}

pub fn trusted(pod: Pod) {
    pod.on(0, || {
        files::put("file", "");
        files::chmod(".", 0o755);
        files::chmod("file", 0o666);
        set("file", "trusted.a", b"secret").expect("setxattr");
        set("file", "user.a", b"open").expect("setxattr");
    });
    let all = vec!["trusted.a".into(), "user.a".into()];
    same(list("file"), all, "the names that root sees");
    as_user(USER, &[], || {
        same(list("file"), vec!["user.a".into()], "those a user sees");
        fails(get("file", "trusted.a"), ENODATA, "reading as a user");
        fails(set("file", "trusted.a", b""), EPERM, "writing as a user");
    });
    let seen = get("file", "trusted.a").expect("getxattr");
    same(&*seen, b"secret", "the value that root sees");
}

pub fn long_names(pod: Pod) {
    // Each pair differs only in its last byte.
    let pair = |space| ["1", "2"].map(|last| format!("{space:x<254}{last}"));
    pod.on(0, || files::put("file", ""));
    for names in ["security.", "trusted.", "user."].map(pair) {
        pod.on(0, || {
            for name in &names {
                set("file", name, &name.as_bytes()[250..]).expect("setxattr");
            }
        });
        pod.all(|| {
            same(&*list("file"), &names, "names of 255 bytes");
            for name in &names {
                let seen = get("file", name).expect("getxattr");
                same(&*seen, &name.as_bytes()[250..], name);
            }
            let longer = format!("{}x", names[0]);
            fails(set("file", &longer, b""), ERANGE, "a name of 256 bytes");
        });
        pod.on(1, || {
            for name in &names {
                remove("file", name).expect("removexattr");
            }
        });
    }
    same(list("file"), vec![], "names after their removal");
}
