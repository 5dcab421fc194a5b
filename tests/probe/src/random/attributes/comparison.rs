//! Holding the shared tree to the local one.

use std::cmp::Ordering;
use std::collections::HashMap;
use std::fs::{self, Metadata};
use std::mem;
use std::os::unix::fs::MetadataExt;

use super::step::PAST;
use super::tree::{SLOTS, Tree};
use crate::PAGE;
use crate::check::{fails, same};
use crate::stamps::Stamps;
use crate::sys::xattr;

/// The units of `st_blocks` in a block.
const BLOCK: u64 = PAGE as u64 / 512;

#[derive(Default)]
pub struct Comparison {
    /// By the local inode's number. No step frees an inode and then makes one.
    before: HashMap<u64, History>,
    now: HashMap<u64, History>,
    names: Vec<String>,
}

/// What is remembered of a file.
#[derive(Clone, Copy)]
struct History {
    shared_inode: u64,
    shared: Stamps,
    local: Stamps,
    /// An inode of ext4 holds four extents. More take a block, from when they are written back
    /// until the file is emptied. How many there are is up to each disk's allocator.
    may_have_extent_block: bool,
    /// Extended attributes take a block once they overflow the inode. In the store they do so
    /// sooner, as some have longer names there, and one more may hold the owner and mode.
    may_have_xattr_block: bool,
}

/// What a step has done to a time. The two trees' clocks differ, so their values do.
#[derive(Debug, PartialEq)]
enum Change {
    New,
    Kept,
    Later,
    Earlier,
    Is(i64),
}

impl Comparison {
    /// Returns what all nodes must have seen alike: each name's inode and times.
    pub fn check(&mut self, shared: &Tree, local: &Tree, what: &str) -> Vec<String> {
        self.before = mem::take(&mut self.now);
        let listed = local.names();
        let names: Vec<_> = listed.iter().map(|it| it.0.clone()).collect();
        let check_name = |name: &String| {
            let paths = [shared, local].map(|tree| tree.path(name));
            format!(
                "{name} {}",
                self.check_name(paths, &format!("{what}: {name}"))
            )
        };
        let seen = names.iter().map(check_name).collect();

        for slot in 0..SLOTS {
            if let (Some(shared), Some(local)) = (shared.file(slot), local.file(slot)) {
                let stats = [shared, local].map(|file| file.metadata().expect("fstat"));
                self.check_file(&stats, false, &format!("{what}: slot {slot}"));
            }
        }
        for name in mem::replace(&mut self.names, names) {
            if let Err(error) = fs::symlink_metadata(local.path(&name)) {
                let errno = error.raw_os_error().expect("an errno");
                let stat = fs::symlink_metadata(shared.path(&name));
                fails(stat, errno, format_args!("{what}: {name}"));
            }
        }
        // Last, as a listing may refresh what is cached of its names.
        let kinds = |names: Vec<(String, fs::FileType)>| -> Vec<_> {
            let kind = |(name, it): (_, fs::FileType)| (name, it.is_dir(), it.is_symlink());
            names.into_iter().map(kind).collect()
        };
        same(kinds(shared.names()), kinds(listed), what);
        self.check_inodes_differ(what);
        seen
    }

    fn check_name(&mut self, paths: [String; 2], what: &str) -> String {
        let stats = paths.each_ref().map(|path| {
            fs::symlink_metadata(path).unwrap_or_else(|error| panic!("{what}: lstat: {error}"))
        });
        let [seen, expected] = paths.each_ref().map(|path| xattrs(path));
        same(
            &seen,
            &expected,
            format_args!("{what}: extended attributes"),
        );
        self.check_file(&stats, !expected.is_empty(), what);
        format!("{} {:?}", stats[0].ino(), stamps(&stats[0]))
    }

    fn check_file(&mut self, [shared, local]: &[Metadata; 2], has_xattrs: bool, what: &str) {
        same(summary(shared), summary(local), what);
        let before = self.before.get(&local.ino());
        let now = *self.now.entry(local.ino()).or_insert(History {
            shared_inode: before.map_or(shared.ino(), |it| it.shared_inode),
            shared: stamps(shared),
            local: stamps(local),
            may_have_extent_block: local.blocks() > 4 * BLOCK
                || before.is_some_and(|it| it.may_have_extent_block),
            may_have_xattr_block: has_xattrs || before.is_some_and(|it| it.may_have_xattr_block),
        });
        same(
            shared.ino(),
            now.shared_inode,
            format_args!("{what}: inode"),
        );
        same(
            changes(before.map(|it| it.shared), stamps(shared)),
            changes(before.map(|it| it.local), stamps(local)),
            format_args!("{what}: atime, mtime and ctime"),
        );

        let slack = u64::from(now.may_have_extent_block) + u64::from(now.may_have_xattr_block);
        let (seen, expected, slack) = (shared.blocks(), local.blocks(), slack * BLOCK);
        assert!(
            !local.is_file() || seen.abs_diff(expected) <= slack,
            "{what}: expected {expected} blocks, give or take {slack}, saw {seen}"
        );
    }

    fn check_inodes_differ(&self, what: &str) {
        let mut inodes: Vec<_> = self.now.values().map(|it| it.shared_inode).collect();
        inodes.sort();
        assert!(
            inodes.is_sorted_by(|a, b| a < b),
            "{what}: expected an inode for each file, saw {inodes:?}"
        );
    }
}

/// A folder's size depends on the file system, and on the names that it once had.
fn summary(stat: &Metadata) -> String {
    let (mode, user, group, links) = (stat.mode(), stat.uid(), stat.gid(), stat.nlink());
    let size = (!stat.is_dir()).then_some(stat.len());
    format!("mode {mode:o}, owner {user}:{group}, {links} links, size {size:?}")
}

fn xattrs(path: &str) -> Vec<(Vec<u8>, String)> {
    let with_value = |name: String| (xattr::by_name::get(path, &name).expect("getxattr"), name);
    let names = xattr::by_name::list(path);
    names.into_iter().map(with_value).collect()
}

/// Without a folder's access time, which a listing does not move on `/dpc`.
fn stamps(stat: &Metadata) -> Stamps {
    let mut stamps = Stamps::new(stat);
    if stat.is_dir() {
        stamps.atime = 0;
    }
    stamps
}

fn changes(before: Option<Stamps>, now: Stamps) -> [Change; 3] {
    let times: [fn(Stamps) -> i64; 3] = [|it| it.atime, |it| it.mtime, |it| it.ctime];
    times.map(|time| match before.map(|it| time(now).cmp(&time(it))) {
        _ if time(now) < PAST => Change::Is(time(now)),
        None => Change::New,
        Some(Ordering::Equal) => Change::Kept,
        Some(Ordering::Greater) => Change::Later,
        Some(Ordering::Less) => Change::Earlier,
    })
}
