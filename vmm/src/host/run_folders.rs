//! The folders under `/run` that a system's services expect, because its init would have made them.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};

use cxlpod_protocol::Folder;
use cxlpod_protocol::accounts::{find_group, find_typed};

/// Of two files with one name, the later counts.
const TMPFILES: [&str; 2] = ["usr/lib/tmpfiles.d", "etc/tmpfiles.d"];
const UNITS: [&str; 3] = [
    "lib/systemd/system",
    "usr/lib/systemd/system",
    "etc/systemd/system",
];

/// Programs take these as a sign that systemd or udev runs. The last is the agent's.
const LEFT_OUT: [&str; 3] = ["systemd", "udev", "cxlpod"];

const MAX_FOLDERS: usize = 512;
const MAX_FILE: u64 = 64 << 10;

/// Those that the system at `root` has now, and those that its files for systemd ask for.
pub(crate) fn find(root: &Path) -> Vec<Folder> {
    let [passwd, groups] = ["etc/passwd", "etc/group"].map(|it| fs::read(root.join(it)));
    let [passwd, groups] = [passwd, groups].map(Result::unwrap_or_default);
    let mut found = BTreeMap::from([(PathBuf::from("lock"), (0o1777, (0, 0)))]);
    for entry in fs::read_dir(root.join("run"))
        .into_iter()
        .flatten()
        .flatten()
    {
        if let Some(it) = entry.metadata().ok().filter(|it| it.is_dir()) {
            found.insert(entry.file_name().into(), (it.mode(), (it.uid(), it.gid())));
        }
    }
    let mut ask = |path: &str, mode: &str, user: &str, group: &str| {
        let user = find_typed(&passwd, b"", user.as_bytes()).map_or((0, 0), |it| (it.uid, it.gid));
        let group = find_group(&groups, group.as_bytes()).unwrap_or(user.1);
        let mode = u32::from_str_radix(mode, 8).unwrap_or(0o755);
        found.insert(path.into(), (mode, (user.0, group)));
    };
    for unit in texts(root, &UNITS, "service") {
        let value = |key| unit.lines().rev().find_map(|line| line.strip_prefix(key));
        let value = |key| value(key).unwrap_or_default().trim();
        for path in value("RuntimeDirectory=").split_whitespace() {
            ask(
                path,
                value("RuntimeDirectoryMode="),
                value("User="),
                value("Group="),
            );
        }
    }
    // Of two lines for one path, the first counts.
    let tmpfiles = texts(root, &TMPFILES, "conf");
    for line in tmpfiles.iter().flat_map(|it| it.lines()).rev() {
        let mut words = line.split_whitespace();
        let [kind, path, mode, user, group] = [(); 5].map(|()| words.next().unwrap_or_default());
        if let Some(path) = path.trim_start_matches("/var").strip_prefix("/run/")
            && kind.starts_with(['d', 'D'])
        {
            ask(path, mode, user, group);
        }
    }
    let folders = found.into_iter().filter(|(path, _)| is_wanted(path));
    let folders = folders
        .take(MAX_FOLDERS)
        .map(|(path, (mode, owner))| Folder {
            path: Path::new("/run")
                .join(path)
                .into_os_string()
                .into_encoded_bytes(),
            mode: mode & 0o7777,
            owner,
        });
    folders.collect()
}

/// A percent sign stands for something that only systemd knows.
fn is_wanted(path: &Path) -> bool {
    path.components()
        .all(|it| matches!(it, Component::Normal(_)))
        && !path.to_string_lossy().contains('%')
        && !LEFT_OUT.iter().any(|it| path.starts_with(it))
}

fn texts(root: &Path, folders: &[&str], extension: &str) -> Vec<String> {
    let entries = folders.iter().flat_map(|it| fs::read_dir(root.join(it)));
    let entries = entries.flatten().flatten();
    let files: BTreeMap<_, _> = entries.map(|it| (it.file_name(), it.path())).collect();
    let is_small = |it: &PathBuf| {
        it.metadata()
            .is_ok_and(|it| it.is_file() && it.len() < MAX_FILE)
    };
    let files = files.into_values();
    let files = files.filter(|it| it.extension().is_some_and(|it| it == extension) && is_small(it));
    files.flat_map(fs::read_to_string).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn units_and_tmpfiles_name_folders_with_their_owners() {
        let root = tempfile::tempdir().unwrap();
        for (path, text) in [
            ("etc/passwd", "db:x:70:71::/:\n"),
            ("etc/group", "web:x:33:\n"),
            ("usr/lib/tmpfiles.d/db.conf", "d /run/old 0700 db db"),
            ("usr/lib/tmpfiles.d/debian.conf", "d /run/lock 1777"),
            ("usr/lib/tmpfiles.d/legacy.conf", "d /run/lock 0755"),
            (
                "etc/tmpfiles.d/db.conf",
                "# d /run/no\nd /var/run/db 2775 db web - -\nf /run/file\nd /run/../etc\nd /run/systemd/system",
            ),
            (
                "lib/systemd/system/kv.service",
                "[Service]\nUser=db\nRuntimeDirectory=kv kv-%i\n",
            ),
        ] {
            let path = root.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        let folder = |path: &str, mode, owner| Folder {
            path: path.into(),
            mode,
            owner,
        };
        let expected = [
            folder("/run/db", 0o2775, (70, 33)),
            folder("/run/kv", 0o755, (70, 71)),
            folder("/run/lock", 0o1777, (0, 0)),
        ];
        assert_eq!(find(root.path()), expected);
    }
}
