//! Compressed files. The format is told by content for reading, and by name for writing.

use std::fs::File;
use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::{Child, Stdio};

use cxlpod_compression::{Gzip, Zstd, is_gzip, is_zstd};
use flate2::write::GzEncoder;
use ruzstd::encoding::{CompressionLevel, compress_to_vec};

use crate::{child, distribution};

/// How a file starts, and the program that reads it. gzip and zstd need none.
const PROGRAMS: [(&[u8], &str); 6] = [
    (b"\xfd7zXZ\0", "xz"),
    (b"\x5d\0\0", "xz"),
    (b"BZh", "bzip2"),
    (b"\x02\x21\x4c\x18", "lz4"),
    (b"\x04\x22\x4d\x18", "lz4"),
    (b"\x89LZO", "lzop"),
];

/// The plain bytes in each zstd frame that is written.
const ZSTD_PART: u64 = 1 << 20;

/// The plain contents of the file at `path`. Damage shows by the time that their end is read.
pub(crate) fn open(path: &Path) -> io::Result<Box<dyn Read>> {
    let file = File::open(path)?;
    let mut start = [0xff; 8];
    file.read_at(&mut start, 0)?;
    let buffered = |file| BufReader::with_capacity(128 << 10, file);
    if is_gzip(&start) {
        return Ok(Box::new(Library("gzip", Gzip::new(buffered(file)))));
    }
    if is_zstd(&start) {
        return Ok(Box::new(Library("zstd", Zstd::new(buffered(file)))));
    }
    let format = PROGRAMS.iter().find(|(magic, _)| start.starts_with(magic));
    let Some(&(_, program)) = format else {
        return Ok(Box::new(file));
    };
    let mut command = child::plain(program);
    command.arg("-dc").stdin(file);
    match command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn() {
        Ok(child) => Ok(Box::new(Program { program, child })),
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

/// Compresses the first file into the second.
pub(crate) type Encoder = fn(File, File) -> io::Result<()>;

/// The encoder in this process for a file with such a name, if there is one.
pub(crate) fn encoder(path: &Path) -> Option<Encoder> {
    match path.extension()?.to_str()? {
        "gz" | "tgz" => Some(write_gzip),
        "zst" => Some(write_zstd),
        _ => None,
    }
}

fn write_gzip(mut plain: File, out: File) -> io::Result<()> {
    let mut encoder = GzEncoder::new(out, Default::default());
    io::copy(&mut plain, &mut encoder)?;
    encoder.finish().map(drop)
}

/// The library panics if a file fails, so it gets memory only. Each part is a frame.
fn write_zstd(plain: File, mut out: File) -> io::Result<()> {
    let mut part = Vec::new();
    while (&plain).take(ZSTD_PART).read_to_end(&mut part)? > 0 {
        out.write_all(&compress_to_vec(&part[..], CompressionLevel::Fastest))?;
        part.clear();
    }
    Ok(())
}

fn damaged(format: &str) -> io::Error {
    io::Error::other(format!("its {format} data is truncated or damaged"))
}

/// A format's name, and a decoder for it in this process.
struct Library<R>(&'static str, R);

impl<R: Read> Read for Library<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Self(format, decoder) = self;
        decoder
            .read(buffer)
            .map_err(|error| match error.raw_os_error() {
                Some(_) => error,
                None => damaged(format),
            })
    }
}

/// A decoder in a process of its own.
struct Program {
    program: &'static str,
    child: Child,
}

impl Read for Program {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let output = self.child.stdout.as_mut().expect("it was piped");
        let len = output.read(buffer)?;
        if len == 0 && !buffer.is_empty() && !self.child.wait()?.success() {
            return Err(damaged(self.program));
        }
        Ok(len)
    }
}

impl Drop for Program {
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
    fn what_is_encoded_by_its_name_reads_back() {
        let folder = tempfile::tempdir().unwrap();
        let text: String = (0..200_000).map(|line| format!("line {line}\n")).collect();
        let plain = folder.path().join("a.tar");
        std::fs::write(&plain, &text).unwrap();
        assert!(encoder(&plain).is_none());
        for (name, start) in [("a.tar.gz", [0x1f, 0x8b]), ("a.zst", [0x28, 0xb5])] {
            let path = folder.path().join(name);
            let encode = |out| encoder(&path).unwrap()(File::open(&plain).unwrap(), out);
            encode(File::create(&path).unwrap()).unwrap();
            let packed = std::fs::read(&path).unwrap();
            assert!(packed.starts_with(&start) && packed.len() < text.len() / 2);
            assert!(read(&path, 1 << 30).unwrap() == text.as_bytes());
            assert!(encode(File::open(&path).unwrap()).is_err());
        }
    }

    #[test]
    fn every_program_has_a_package() {
        for (_, program) in PROGRAMS {
            let advice = distribution::advice_for("ID=fedora", distribution::TOOLS, &[program]);
            assert_eq!(advice, format!("run: sudo dnf install {program}"));
        }
    }
}
