//! Attributes, with errors that name them.

use std::fmt::Display;
use std::path::Path;
use std::{fs, io};

use crate::context::Context;

pub fn read(path: impl AsRef<Path>) -> io::Result<String> {
    let text = fs::read_to_string(&path).during(format_args!("read {}", path.as_ref().display()));
    text.map(|text| text.trim_end().to_owned())
}

/// The digits in `radix` after `prefix`.
pub fn number(path: impl AsRef<Path>, prefix: &str, radix: u32) -> io::Result<u64> {
    let text = read(&path)?;
    let number = u64::from_str_radix(text.trim_start_matches(prefix), radix);
    (number.map_err(io::Error::other)).during(format_args!("read {}", path.as_ref().display()))
}

pub fn write(path: impl AsRef<Path>, value: impl Display) -> io::Result<()> {
    let written = fs::write(&path, format!("{value}\n"));
    written.during(format_args!("write {value} to {}", path.as_ref().display()))
}

/// The entries of `folder` that start with `prefix`.
pub fn names(folder: impl AsRef<Path>, prefix: &str) -> io::Result<Vec<String>> {
    let entries = fs::read_dir(&folder).during(format_args!("list {}", folder.as_ref().display()));
    let names = entries?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()));
    let mut names = names.collect::<io::Result<Vec<_>>>()?;
    names.retain(|name| name.starts_with(prefix));
    Ok(names)
}

/// The name of what a link leads to, or none if there is no link.
pub fn target(link: impl AsRef<Path>) -> Option<String> {
    let target = fs::read_link(link).ok()?;
    Some(target.file_name()?.to_string_lossy().into_owned())
}
