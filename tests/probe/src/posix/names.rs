//! Names that one node changes while the others have them cached.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirEntryExt, MetadataExt, symlink};

use crate::check::{absent, fails, holds, same, same_bytes};
use crate::mirror::Mirror;
use crate::pod::Pod;
use crate::{PAGE, files, sys};

/// An open file outlives its names, and never mixes with a new file of the same name.
pub fn open_files(pod: Pod) {
    let mut mirror = Mirror::create(pod, "old", 0, 3 * PAGE);
    pod.on(1, || fs::rename("old", "new").expect("rename"));
    absent("old");
    mirror.write(0, 2 * PAGE, 2 * PAGE);

    pod.on(1, || fs::remove_file("new").expect("unlink"));
    pod.all(|| {
        same(mirror.file.metadata().expect("fstat").nlink(), 0, "links");
        absent("new");
    });
    pod.on(0, || files::put("new", "another file"));
    mirror.write(1, 3 * PAGE + 1, 2 * PAGE);
    mirror.store(0, 10, PAGE);
    mirror.truncate(1, 4 * PAGE + 5);
    mirror.check_stored();

    // The last node to have it open still has the pages that another node owned.
    mirror.write(0, 4 * PAGE, 3 * PAGE);
    let last = pod.all(|| (pod.node == 1).then_some(mirror));
    if let Some(mirror) = last {
        mirror.evict_here();
        let seen = files::read(&mirror.file, 0, 8 * PAGE);
        same_bytes(&seen, &mirror.expected, 0, "after the others closed it");
    }
    holds("new", "another file");
}

pub fn links(pod: Pod) {
    let stat = |name| fs::metadata(name).expect("stat");
    pod.on(0, || files::put("first", "one"));
    pod.all(|| same(stat("first").nlink(), 1, "links"));
    pod.on(1, || fs::hard_link("first", "second").expect("link"));
    pod.all(|| {
        same(stat("first").nlink(), 2, "links after link");
        same(stat("second").ino(), stat("first").ino(), "the inode");
    });
    pod.on(1, || files::put("second", "two"));
    pod.all(|| holds("first", "two"));
    pod.on(0, || fs::remove_file("first").expect("unlink"));
    pod.all(|| same(stat("second").nlink(), 1, "links after unlink"));

    pod.on(0, || symlink("second", "pointer").expect("symlink"));
    pod.all(|| holds("pointer", "two"));
    pod.on(1, || {
        fs::remove_file("pointer").expect("unlink");
        symlink("third", "pointer").expect("symlink");
    });
    pod.all(|| {
        same(
            fs::read_link("pointer").expect("readlink"),
            "third".into(),
            "the target",
        );
        fails(fs::read("pointer"), libc::ENOENT, "a dangling link");
    });
    pod.on(0, || files::put("pointer", "three"));
    holds("third", "three");
}

pub fn cache(pod: Pod) {
    // Every look is made twice, so that a cache is both filled and used before the next change.
    let after = |node: usize, change: &dyn Fn(), look: &dyn Fn()| {
        pod.on(node % pod.nodes, change);
        pod.all(|| (look(), look()));
    };
    let rename = |from, to, flags| sys::rename(from, to, flags).expect("rename");
    let unlink = |name| fs::remove_file(name).expect("unlink");

    pod.all(|| ["a", "b", "dir/a", "moved/a"].map(absent));
    for n in 0..2 {
        after(n, &|| files::put("a", "1"), &|| holds("a", "1"));
        after(n + 1, &|| rename("a", "b", 0), &|| {
            absent("a");
            holds("b", "1");
        });
        after(n + 2, &|| files::put("a", "2"), &|| holds("a", "2"));
        after(n, &|| rename("a", "b", libc::RENAME_EXCHANGE), &|| {
            holds("a", "1");
            holds("b", "2");
        });
        after(n + 1, &|| rename("a", "b", 0), &|| holds("b", "1"));

        after(n, &|| fs::create_dir("dir").expect("mkdir"), &|| {
            absent("dir/a")
        });
        after(n + 1, &|| rename("b", "dir/a", 0), &|| holds("dir/a", "1"));
        after(n, &|| rename("dir", "moved", 0), &|| {
            absent("dir/a");
            holds("moved/a", "1");
            fails(fs::remove_dir("moved"), libc::ENOTEMPTY, "rmdir");
        });
        after(n + 1, &|| unlink("moved/a"), &|| absent("moved/a"));

        let folder_to_file = || {
            fs::remove_dir("moved").expect("rmdir");
            files::put("moved", "3");
        };
        after(n, &folder_to_file, &|| holds("moved", "3"));
        after(n + 1, &|| unlink("moved"), &|| absent("moved"));
    }
}

pub fn listings(pod: Pod) {
    // Long names, so that a listing takes several requests, and ones that are not UTF-8.
    let names_of = |node: usize| {
        (0..160 / pod.nodes).map(move |number| {
            let name = [format!("{node}-{number:0>200}").as_bytes(), b"\xff"].concat();
            OsStr::from_bytes(&name).to_owned()
        })
    };
    pod.all(|| lists([]));
    pod.all(|| names_of(pod.node).for_each(|name| files::put(name, "")));
    pod.all(|| lists((0..pod.nodes).flat_map(names_of)));

    let unlink = |name| fs::remove_file(name).expect("unlink");
    pod.except(0, || names_of(pod.after(pod.node)).for_each(unlink));
    pod.all(|| lists(names_of(1)));

    pod.on(0, || {
        fs::create_dir("folder").expect("mkdir");
        symlink("folder", "link").expect("symlink");
    });
    lists(names_of(1).chain(["folder".into(), "link".into()]));
    for entry in fs::read_dir(".").expect("opendir") {
        let entry = entry.expect("readdir");
        let stat = entry.metadata().expect("lstat");
        let listed = (entry.ino(), entry.file_type().expect("a type"));
        same(
            listed,
            (stat.ino(), stat.file_type()),
            entry.path().display(),
        );
    }
}

#[track_caller]
fn lists(expected: impl IntoIterator<Item = OsString>) {
    let mut missing = BTreeSet::from_iter(expected);
    for entry in fs::read_dir(".").expect("opendir") {
        let name = entry.expect("readdir").file_name();
        assert!(
            missing.remove(&name),
            "expected no {name:?} in the listing, or only one"
        );
    }
    assert!(
        missing.is_empty(),
        "expected in the listing, and not seen: {missing:?}"
    );
}

pub fn temporary_files(pod: Pod) {
    let unnamed = |flags| {
        let file = files::open_with(".", libc::O_TMPFILE | flags);
        files::write(&file, 0, b"draft");
        same(file.metadata().expect("fstat").nlink(), 0, "links");
        file
    };
    let file = pod.all(|| unnamed(0));
    pod.all(|| (lists([]), absent("saved")));
    pod.on(1, || sys::link(&file, "saved").expect("linkat"));
    pod.all(|| {
        holds("saved", "draft");
        same(fs::metadata("saved").expect("stat").nlink(), 1, "links");
    });
    pod.on(0, || {
        fails(sys::link(&file, "saved"), libc::EEXIST, "a name in use");
        files::write(&files::open("saved"), 0, b"final");
    });
    let expected = if pod.node == 1 { b"final" } else { b"draft" };
    same_bytes(&files::read(&file, 0, 9), expected, 0, "the open file");

    let refusal = sys::link(&unnamed(libc::O_EXCL), "never");
    fails(refusal, libc::ENOENT, "linking a file made with O_EXCL");
    pod.all(|| drop(file));
    lists(["saved".into()]);
}

pub fn whiteouts(pod: Pod) {
    pod.on(0, || ["a", "b"].map(|name| files::put(name, name)));
    pod.all(|| (holds("a", "a"), holds("b", "b"), absent("c")));
    for (node, from, to) in [(1, "a", "b"), (0, "b", "c")] {
        pod.on(node, || {
            sys::rename(from, to, libc::RENAME_WHITEOUT).expect("rename")
        });
        pod.all(|| {
            let stat = fs::symlink_metadata(from).expect("lstat");
            same((stat.mode(), stat.rdev()), (libc::S_IFCHR, 0), "a whiteout");
            holds(to, "a");
        });
    }
    pod.on(1, || fs::remove_file("a").expect("unlink"));
    lists(["b".into(), "c".into()]);
}

/// Node 1's third lookup in a folder fetches the other names, while node 0 is changing those.
pub fn looked_up_ahead(pod: Pod) {
    let size = |path: &str| fs::metadata(path).map(|it| it.len()).ok();
    for folder in 0..4 {
        let names = [
            "a", "b", "c", "kept", "grown", "removed", "moved", "replaced",
        ];
        let paths = names.map(|name| format!("{folder}/{name}"));
        let [a, b, c, kept, grown, removed, moved, replaced] = paths.each_ref().map(|it| &**it);
        pod.on(0, || {
            fs::create_dir(folder.to_string()).expect("mkdir");
            for (path, len) in paths.iter().zip(1..) {
                files::put(path, "x".repeat(len));
            }
        });
        pod.on(1, || [a, b].map(size));
        pod.all(|| match pod.node {
            0 => {
                fs::remove_file(removed).expect("unlink");
                fs::rename(moved, replaced).expect("rename");
                files::put(grown, "x".repeat(50));
            }
            _ => same(size(c), Some(3), c),
        });
        same(
            [kept, grown, removed, moved, replaced].map(size),
            [Some(4), Some(50), None, None, Some(7)],
            "the sizes",
        );
    }
}
