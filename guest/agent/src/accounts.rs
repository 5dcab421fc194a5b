//! A node's own copies of the files about accounts that only the host's root may read. An ordinary
//! user's cxlpod cannot serve those, and root's should not.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

/// Writes them into the folder `own`, for the users and groups that the `host`'s `/etc` has.
pub fn write(host: &Path, own: &Path) -> io::Result<()> {
    let read = |name| fs::read(host.join(name)).unwrap_or_default();
    let [users, groups] = ["passwd", "group"].map(read);
    let files = [
        ("shadow", without_passwords(&users, |_| b":::::::".into())),
        ("gshadow", without_passwords(&groups, members)),
        ("sudoers", b"root ALL=(ALL:ALL) ALL\n".into()),
        // The tools open these to lock the others, and to keep their last versions.
        (".pwd.lock", Vec::new()),
        ("shadow-", Vec::new()),
        ("gshadow-", Vec::new()),
    ];
    files.iter().try_for_each(|(name, contents)| {
        let mut options = File::options();
        let file = options.write(true).create(true).mode(0o400);
        file.open(own.join(name))?.write_all(contents)
    })
}

/// For each line, its name, a password that nothing matches, and the `rest`.
fn without_passwords(lines: &[u8], rest: fn(&[&[u8]]) -> Vec<u8>) -> Vec<u8> {
    let entries = lines.split(|&byte| byte == b'\n').filter_map(|line| {
        let fields: Vec<_> = line.split(|&byte| byte == b':').collect();
        let is_entry = fields.len() >= 4 && !matches!(line[0], b'#' | b'+' | b'-');
        is_entry.then(|| [fields[0], b":*", &rest(&fields), b"\n"].concat())
    });
    entries.flatten().collect()
}

fn members(group: &[&[u8]]) -> Vec<u8> {
    [b"::", group[3]].concat()
}
