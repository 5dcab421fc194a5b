//! Read-only views of a host.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use cxlpod_store::{Errno, Owner, RenameFlags, SetAttr, Store, XattrFlags};
use tempfile::TempDir;

use crate::common::{ROOT, list, read, walk, write};

/// A small host, in which each file holds its own path.
fn host() -> TempDir {
    let base = TempDir::new().unwrap();
    for file in [
        "usr/bin/sh",
        "home/me/proj/main.c",
        "home/me/.ssh/key",
        "home/you/diary",
        "proc/1/environ",
        "dev/shm/data",
    ] {
        let path = base.path().join(file);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, file).unwrap();
    }
    for (link, target) in [("bin", "usr/bin"), ("mine", "/home/me"), ("loop", "loop")] {
        symlink(target, base.path().join(link)).unwrap();
    }
    base
}

fn view(base: &Path, paths: &[&str]) -> Store {
    let paths: Vec<_> = paths.iter().map(PathBuf::from).collect();
    Store::view(base, &paths).unwrap()
}

fn names(store: &Store, path: &str) -> Vec<String> {
    list(store, walk(store, path).unwrap())
}

#[test]
fn only_the_given_paths_show() {
    let base = host();
    let paths = [
        "/usr/bin",
        "/usr",
        "/bin",
        "/home/me/proj",
        "/opt/missing",
        "/dev/shm",
    ];
    let store = view(base.path(), &paths);
    assert_eq!(list(&store, ROOT), ["bin", "home", "usr"]);
    assert_eq!(names(&store, "home"), ["me"]);
    assert_eq!(names(&store, "home/me"), ["proj"]);
    for shown in ["usr/bin/sh", "home/me/proj/main.c"] {
        assert_eq!(read(&store, walk(&store, shown).unwrap()).unwrap(), shown);
    }
    for hidden in ["home/you", "home/me/.ssh", "opt", "dev", "proc"] {
        assert_eq!(walk(&store, hidden), Err(Errno::NOENT), "{hidden}");
    }
    let bin = walk(&store, "bin").unwrap();
    assert_eq!(store.readlink(bin).unwrap(), b"usr/bin");
    assert_eq!(store.stat(ROOT).unwrap().mode, libc::S_IFDIR | 0o755);
}

#[test]
fn a_symlink_on_the_way_shows_with_where_it_leads() {
    let base = host();
    let store = view(base.path(), &["/mine/proj", "/loop/x", "/usr/../../proc/1"]);
    assert_eq!(list(&store, ROOT), ["home", "mine"]);
    assert_eq!(names(&store, "home/me"), ["proj"]);
}

#[test]
fn the_whole_host_shows_without_its_kernel_folders() {
    let base = host();
    let store = view(base.path(), &["/usr", "/"]);
    assert_eq!(names(&store, "home"), ["me", "you"]);
    assert!(names(&store, "proc").is_empty());
    assert_eq!(walk(&store, "proc/1"), Err(Errno::NOENT));
    assert_eq!(walk(&store, "dev/shm"), Err(Errno::NOENT));
}

#[test]
fn a_mounted_proc_is_empty_even_in_passthrough() {
    let store = Store::passthrough("/").unwrap();
    assert!(names(&store, "proc").is_empty());
}

#[test]
fn a_view_refuses_every_change() {
    let base = host();
    let store = view(base.path(), &["/usr"]);
    let folder = walk(&store, "usr/bin").unwrap();
    let file = walk(&store, "usr/bin/sh").unwrap();
    for outcome in [
        store.create(folder, b"new", 0o644, Owner::ROOT).map(drop),
        store.mkdir(folder, b"new", 0o755, Owner::ROOT).map(drop),
        store.symlink(folder, b"new", b"sh", Owner::ROOT).map(drop),
        store.link(file, folder, b"new").map(drop),
        store.unlink(folder, b"sh"),
        store.rmdir(ROOT, b"usr"),
        store.rename(folder, b"sh", folder, b"new", RenameFlags::empty()),
        store.setattr(file, &SetAttr::default()).map(drop),
        store.setxattr(file, b"user.k", b"v", XattrFlags::empty()),
        store.removexattr(file, b"user.k"),
        store.prepare(file, true),
        store.set_len(file, 0),
        store.touch(file),
        write(&store, file, 0, "x"),
    ] {
        assert_eq!(outcome, Err(Errno::ROFS));
    }
    assert_eq!(read(&store, file).unwrap(), "usr/bin/sh");
}
