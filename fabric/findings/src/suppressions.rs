//! A file that names the findings which a program means to have.

use std::io::{self, Read};
use std::path::Path;

use cxlpod_coherence::Kind;

use crate::elf::open_regular;
use crate::entry::Entry;
use crate::library::without_arguments;
use crate::place::Frame;
use crate::words;

const MAX_LEN: u64 = 256 << 10;

/// Only `*` is special. No name has the other wildcard in it, and no file that is accepted.
type Pattern = wildmatch::WildMatchPattern<'*', '\0'>;

/// Why a suppression file cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The file is missing, too large or not a regular one.
    #[error("cannot read the suppressions in {path}: {cause}")]
    Read {
        /// The file.
        path: String,
        /// What went wrong.
        cause: io::Error,
    },
    /// One of its lines is not understood.
    #[error("{path}, line {line}: {message}")]
    Line {
        /// The file.
        path: String,
        /// It counts from 1.
        line: usize,
        /// What is wrong, and how to put it right.
        message: String,
    },
}

/// Rules for findings that are not to be reported. The default has none.
#[derive(Clone, Debug, Default)]
pub struct Suppressions {
    rules: Vec<Rule>,
}

#[derive(Clone, Debug)]
struct Rule {
    /// None for any.
    kind: Option<Kind>,
    pattern: Pattern,
}

impl Suppressions {
    /// Reads up to 256K of UTF-8 or UTF-16, with one `KIND:PATTERN` to a line.
    ///
    /// KIND is a kind of finding, or `*`. PATTERN is a function, a source file, `file:line` or a
    /// binary, in which `*` stands for any text. It has to match the whole name, except that leading
    /// folders, leading `module::` parts and a function's arguments can be left off. It is tried on
    /// each frame of each site, but for the start-up code that all stacks have. A `#` starts a
    /// comment at the start of a line or after a space.
    pub fn read(path: &Path) -> Result<Self, Error> {
        let name = || words::printable(&path.to_string_lossy());
        let text = read_text(path).map_err(|cause| Error::Read {
            path: name(),
            cause,
        })?;
        let mut rules = Vec::new();
        for (text, line) in text.replace("\r\n", "\n").split(['\n', '\r']).zip(1..) {
            let text = without_comment(text.trim_start_matches('\u{feff}')).trim();
            if !text.is_empty() {
                let error = |message| Error::Line {
                    path: name(),
                    line,
                    message,
                };
                rules.push(Rule::parse(text).map_err(error)?);
            }
        }
        Ok(Self { rules })
    }

    pub(crate) fn cover(&self, entry: &Entry) -> bool {
        let frames = || entry.sides().flat_map(|side| side.place.inside_main());
        let mut rules =
            (self.rules.iter()).filter(|it| it.kind.is_none_or(|kind| kind == entry.kind));
        rules.any(|rule| frames().any(|frame| rule.matches(frame)))
    }
}

impl Rule {
    fn parse(text: &str) -> Result<Self, String> {
        if text.contains([char::REPLACEMENT_CHARACTER, '\0']) {
            return Err("this is not text in UTF-8 or UTF-16: save the file as one of them".into());
        }
        let Some((written, pattern)) = text.split_once(':') else {
            let text = words::printable(text);
            return Err(format!(
                "`{text}` has no colon: write KIND:PATTERN, as in missing-invalidate:read_record"
            ));
        };
        let letters = |name: &str| {
            name.replace(['-', '_'], "")
                .replace(char::is_whitespace, "")
                .to_lowercase()
        };
        let kind =
            (words::KINDS.into_iter()).find(|&it| letters(words::kind(it)) == letters(written));
        if kind.is_none() && written.trim() != "*" {
            let (written, kinds) = (
                words::printable(written.trim()),
                words::KINDS.map(words::kind).join(", "),
            );
            return Err(format!(
                "unknown kind `{written}`: start the line with one of {kinds} or *, and a colon"
            ));
        }
        match pattern.trim().trim_matches('"').trim_start_matches("./") {
            "" => Err("nothing follows the colon: give a function, a file, file:line or a binary, or * for all".into()),
            pattern => Ok(Self { kind, pattern: Pattern::new(pattern) }),
        }
    }

    fn matches(&self, frame: &Frame) -> bool {
        let line = frame.source().map(|(file, line)| format!("{file}:{line}"));
        let code = (frame.binary.as_ref()).map(|binary| format!("{binary}+{:#x}", frame.offset));
        let mut paths = [&frame.file, &line, &frame.binary, &code]
            .into_iter()
            .flatten();
        let mut names = (frame.function.iter()).flat_map(|name| [name, without_arguments(name)]);
        paths.any(|path| self.matches_tail(path, "/"))
            || names.any(|name| self.matches_tail(name, "::"))
    }

    /// Whether the pattern is all of `name`, or all that follows one `separator`.
    fn matches_tail(&self, name: &str, separator: &str) -> bool {
        let starts = name
            .match_indices(separator)
            .map(|(at, _)| at + separator.len());
        starts
            .chain([0])
            .any(|start| self.pattern.matches(&name[start..]))
    }
}

/// A `#` within a word is kept, for names such as Rust's `{closure#0}`.
fn without_comment(line: &str) -> &str {
    let mut before_each = line.match_indices('#').map(|(at, _)| &line[..at]);
    before_each
        .find(|it| it.is_empty() || it.ends_with(char::is_whitespace))
        .unwrap_or(line)
}

fn read_text(path: &Path) -> io::Result<String> {
    let (text, mut bytes) = (cxlpod_csv::text(open_regular(path)?)?, Vec::new());
    match text.take(MAX_LEN + 1).read_to_end(&mut bytes)? as u64 {
        ..=MAX_LEN => Ok(String::from_utf8_lossy(&bytes).into_owned()),
        _ => Err(io::Error::other(
            "it has more than 256K of text; let * stand for similar lines",
        )),
    }
}
