//! Work on small files.

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use super::check;

const FILES_IN_A_FOLDER: u64 = 100;

/// The seconds that a program takes. Spaces separate its arguments, and it prints to `output`.
pub fn time(command: &str, output: &str) -> io::Result<f64> {
    let mut words = command.split(' ');
    let mut program = Command::new(words.next().unwrap_or_default());
    program.args(words).stdout(File::create(output)?);
    let started = Instant::now();
    match program.status()? {
        status if status.success() => Ok(started.elapsed().as_secs_f64()),
        status => Err(io::Error::other(format!("`{command}` ended with {status}"))),
    }
}

/// The seconds that it takes to create, read or remove `count` files in folders under `root`.
pub fn many(what: &str, root: &Path, count: u64) -> io::Result<f64> {
    let folder = |file: u64| root.join((file / FILES_IN_A_FOLDER).to_string());
    let path = |file: u64| folder(file).join(file.to_string());
    let started = Instant::now();
    match what {
        "create" => (0..count).try_for_each(|file| {
            if file % FILES_IN_A_FOLDER == 0 {
                fs::create_dir_all(folder(file))?;
            }
            fs::write(path(file), file.to_le_bytes())
        }),
        "read" => (0..count).try_for_each(|file| check(&fs::read(path(file))?, file)),
        "remove" => fs::remove_dir_all(root),
        _ => Err(io::Error::other("there is no such action")),
    }?;
    Ok(started.elapsed().as_secs_f64())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_files_are_made_checked_and_removed() {
        let folder = tempfile::tempdir().unwrap();
        let (root, list) = (folder.path().join("a"), folder.path().join("list"));
        many("create", &root, 250).unwrap();
        many("read", &root, 250).unwrap();
        let find = format!("find {} -type f", root.display());
        time(&find, list.to_str().unwrap()).unwrap();
        assert_eq!(fs::read_to_string(&list).unwrap().lines().count(), 250);

        fs::write(root.join("2/249"), [0; 8]).unwrap();
        assert!(many("read", &root, 250).is_err());
        many("remove", &root, 250).unwrap();
        assert!(!root.exists() && time("false", "/dev/null").is_err());
    }
}
