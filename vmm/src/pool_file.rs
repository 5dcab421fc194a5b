//! The host file that keeps a pool's contents: its bytes, and nothing else.

use std::fmt::Display;
use std::fs::{File, TryLockError};
use std::io::ErrorKind;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;

use crate::config::Size;
use crate::error::{Error, Result};

fn refusal(path: &Path, cause: impl Display) -> Error {
    Error::BadOption(format!(
        "cannot use --pool-file {}: {cause}",
        path.display()
    ))
}

/// Refuses what is there, unless it is empty or a pool of `size` bytes.
pub(crate) fn check(path: &Path, size: u64) -> Result<()> {
    let found = match path.metadata() {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        found => found.map_err(|cause| refusal(path, cause))?,
    };
    match found.len() {
        _ if !found.is_file() => Err(refusal(path, "it is not a regular file")),
        len if len == 0 || len == size => Ok(()),
        len => Err(refusal(
            path,
            format_args!(
                "it has {len} bytes, and the pool has {size}; change --pool, name another file, or \
                 resize it with `truncate -s {}`",
                Size(size)
            ),
        )),
    }
}

/// Opens or makes the file, and locks it against other pods.
///
/// Its blocks are taken now, because a full disk could later only stop the node that stores.
pub(crate) fn claim(path: &Path, size: u64) -> Result<File> {
    let mut options = File::options();
    let file = options.read(true).write(true).create(true).mode(0o600);
    let file = file.open(path).map_err(|cause| refusal(path, cause))?;
    file.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => refusal(path, "it is in use by another pod"),
        TryLockError::Error(cause) => refusal(path, cause),
    })?;
    let len = file.metadata().map_err(|cause| refusal(path, cause))?.len();
    let sized = match fallocate(&file, FallocateFlags::empty(), 0, size) {
        Err(Errno::OPNOTSUPP) => file.set_len(size),
        taken => taken.map_err(Into::into),
    };
    // A file that has grown part of the way would be refused next time.
    sized.map_err(|cause| refusal(path, file.set_len(len).err().unwrap_or(cause)))?;
    Ok(file)
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;
    use crate::Scratch;

    #[test]
    fn a_file_is_made_kept_whole_and_held_by_one_pod() {
        let scratch = Scratch::new().unwrap();
        let path = scratch.path().join("pool");
        let refused = |result: Result<()>| result.unwrap_err().to_string();
        check(&path, 8192).unwrap();
        let held = claim(&path, 8192).unwrap();
        assert_eq!(fs::read(&path).unwrap(), [0; 8192]);
        assert!(refused(claim(&path, 8192).map(drop)).contains("in use"));
        held.unlock().unwrap();

        fs::write(&path, [7; 8192]).unwrap();
        claim(&path, 8192).unwrap();
        assert_eq!(fs::read(&path).unwrap(), [7; 8192]);
        assert!(refused(check(&path, 4096)).contains("it has 8192 bytes"));
        assert!(refused(check(scratch.path(), 4096)).contains("not a regular file"));
    }
}
