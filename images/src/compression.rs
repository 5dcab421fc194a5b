//! Reading files that may be compressed. The format is told by content, and its own tool reads it.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::{Child, Stdio};

use crate::{child, distribution};

pub(crate) const GZIP: &[u8] = b"\x1f\x8b";

/// How a file starts, and the program that reads it.
const FORMATS: [(&[u8], &str); 9] = [
    (GZIP, "gzip"),
    (b"\x28\xb5\x2f\xfd", "zstd"),
    // A frame to be skipped, which pzstd writes first.
    (b"\x50\x2a\x4d\x18", "zstd"),
    (b"\xfd7zXZ\0", "xz"),
    (b"\x5d\0\0", "xz"),
    (b"BZh", "bzip2"),
    (b"\x02\x21\x4c\x18", "lz4"),
    (b"\x04\x22\x4d\x18", "lz4"),
    (b"\x89LZO", "lzop"),
];

/// The plain contents of the file at `path`. Damage shows by the time that their end is read.
pub(crate) fn open(path: &Path) -> io::Result<Box<dyn Read>> {
    let file = File::open(path)?;
    let mut start = [0xff; 8];
    file.read_at(&mut start, 0)?;
    let format = FORMATS.iter().find(|(magic, _)| start.starts_with(magic));
    let Some(&(_, program)) = format else {
        return Ok(Box::new(file));
    };
    let mut command = child::plain(program);
    command.arg("-dc").stdin(file);
    match command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn() {
        Ok(child) => Ok(Box::new(Decoder { program, child })),
        Err(error) if error.kind() == ErrorKind::NotFound => Err(io::Error::other(format!(
            "reading it needs {program}; {}",
            distribution::advice(&[program])
        ))),
        Err(error) => Err(error),
    }
}

/// All of the plain contents, which may have up to `limit` bytes.
pub(crate) fn read(path: &Path, limit: u64) -> io::Result<Vec<u8>> {
    let mut contents = Vec::new();
    open(path)?.take(limit + 1).read_to_end(&mut contents)?;
    match contents.len() as u64 > limit {
        true => Err(io::Error::other(format!("it is over {} MiB", limit >> 20))),
        false => Ok(contents),
    }
}

struct Decoder {
    program: &'static str,
    child: Child,
}

impl Read for Decoder {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let output = self.child.stdout.as_mut().expect("it was piped");
        let len = output.read(buffer)?;
        if len == 0 && !buffer.is_empty() && !self.child.wait()?.success() {
            let problem = format!("its {} data is truncated or damaged", self.program);
            return Err(io::Error::other(problem));
        }
        Ok(len)
    }
}

impl Drop for Decoder {
    fn drop(&mut self) {
        // It has ended already, unless the reader gave up early.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_program_has_a_package() {
        for (_, program) in FORMATS {
            let advice = distribution::advice_for("ID=fedora", distribution::TOOLS, &[program]);
            assert_eq!(advice, format!("run: sudo dnf install {program}"));
        }
    }
}
