//! Showing and logging a node's whole console.

use std::fs::{self, File};
use std::io::Write;

use crate::base::error::{Context, Result};
use crate::base::stdio::Blocking;
use crate::config::Software;

/// What a watched kernel is told: to print all but debugging, each line after its level.
pub(crate) const ARGUMENTS: &str = "loglevel=7 console_msg_format=syslog";

const WARNING: u8 = 4;
const MAX_LINE: usize = 4096;
/// For each boot of a node.
const MAX_OUTPUT: usize = 64 << 20;

pub(crate) struct Console {
    /// What starts each line on stderr, if it is shown.
    prefix: Option<String>,
    log: Option<File>,
    line: Vec<u8>,
    room: usize,
}

impl Console {
    /// A log is only ever added to, so it has every boot of its node.
    pub fn open(software: &Software, node: usize) -> Result<Option<Self>> {
        let log = software.console_log.as_ref().map(|folder| {
            let path = folder.join(format!("n{node}.log"));
            let open = |()| File::options().create(true).append(true).open(&path);
            let opened = fs::create_dir_all(folder).and_then(open);
            opened.during(format_args!("write {}", path.display()))
        });
        let console = Self {
            prefix: software.console.then(|| format!("[n{node}] ")),
            log: log.transpose()?,
            line: Vec::new(),
            room: MAX_OUTPUT,
        };
        Ok(software.is_watched().then_some(console))
    }

    /// Passes on the lines that `data` ends, and returns those that an unwatched kernel prints too.
    pub fn take(&mut self, data: &[u8]) -> Vec<u8> {
        let mut serious = Vec::new();
        for &byte in data {
            self.line.push(byte);
            if byte == b'\n' || self.line.len() == MAX_LINE {
                let line = std::mem::take(&mut self.line);
                let line = String::from_utf8_lossy(&line)
                    .replace(|c: char| c.is_control() && c != '\t', "")
                    + "\n";
                let (level, text) = split_level(&line).unwrap_or((WARNING, &line));
                self.print(text);
                if level <= WARNING {
                    serious.extend(text.bytes());
                }
            }
        }
        serious
    }

    /// A node does not fail because its console has no reader, or no room.
    fn print(&mut self, line: &str) {
        if self.room == 0 {
            return;
        }
        self.room = self.room.saturating_sub(line.len());
        let line = match self.room {
            0 => "cxlpod: the rest of this console is left out\n",
            _ => line,
        };
        if let Some(prefix) = &self.prefix {
            let _ = write!(Blocking::stderr(), "{prefix}{line}");
        }
        if let Some(log) = &mut self.log {
            let _ = log.write_all(line.as_bytes());
        }
    }
}

/// `<N>` has a facility above its three bits of level.
fn split_level(line: &str) -> Option<(u8, &str)> {
    let (number, text) = line.strip_prefix('<')?.split_once('>')?;
    Some((number.parse::<u8>().ok()? & 7, text))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_is_logged_within_a_limit_and_only_warnings_count() {
        let folder = tempfile::tempdir().unwrap();
        let software = Software {
            console_log: Some(folder.path().join("new")),
            ..Default::default()
        };
        let mut console = Console::open(&software, 3).unwrap().unwrap();
        console.room = 30;
        let mut serious = console.take(b"<6>fine\r\n<4>od");
        serious.extend(console.take(b"d\x1b\r\nplain\n<14>a program's line\n<0>late\n"));
        assert_eq!(serious, b"odd\nplain\nlate\n");
        assert_eq!(
            fs::read_to_string(folder.path().join("new/n3.log")).unwrap(),
            "fine\nodd\nplain\ncxlpod: the rest of this console is left out\n"
        );
    }
}
