//! Device DAX: a character device that can only be mapped, and whose size only sysfs knows.

use std::fs;
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use rustix::fs::{major, minor};

/// Where Linux describes each character device.
pub const SYSFS: &str = "/sys/dev/char";

/// Whether `path` leads to a character device.
pub fn is_at(path: &Path) -> bool {
    fs::metadata(path).is_ok_and(|it| it.file_type().is_char_device())
}

/// The size of the device at `path`. It is a multiple of the alignment that mappings need.
pub fn size(path: &Path, sysfs: &Path) -> io::Result<u64> {
    let number = fs::metadata(path)?.rdev();
    let attribute = sysfs.join(format!("{}:{}/size", major(number), minor(number)));
    let size = fs::read_to_string(&attribute).ok();
    size.and_then(|it| it.trim().parse().ok()).ok_or_else(|| {
        let why = format!("it is no DAX device: {} gives no size", attribute.display());
        io::Error::new(io::ErrorKind::Unsupported, why)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_size_is_found_by_the_number_of_the_device_behind_a_link() {
        let folder = tempfile::tempdir().unwrap();
        let (sysfs, link) = (folder.path(), folder.path().join("pool"));
        std::os::unix::fs::symlink("/dev/zero", &link).unwrap();
        assert!(is_at(&link) && !is_at(sysfs));
        let message = size(&link, sysfs).unwrap_err().to_string();
        assert!(message.contains("1:5/size"), "{message}");

        fs::create_dir(sysfs.join("1:5")).unwrap();
        fs::write(sysfs.join("1:5/size"), "268435456\n").unwrap();
        assert_eq!(size(&link, sysfs).unwrap(), 256 << 20);
    }
}
