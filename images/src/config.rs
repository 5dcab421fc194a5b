//! Kernel options: reading fragments, applying them, and checking the result.

use std::collections::BTreeMap;
use std::fmt;

use crate::Error;

/// The value of an option that is off.
const OFF: &str = "n";

/// Values by option name. It displays as a fragment without comments, so that
/// rewording a comment does not change a kernel's hash.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Options(BTreeMap<String, String>);

impl Options {
    /// Adds the options of the file called `fragment`. A later value wins.
    pub fn read(&mut self, fragment: &str, bytes: &[u8]) -> Result<(), Error> {
        for (index, line) in decode(bytes).lines().map(str::trim).enumerate() {
            if let Some((name, value)) = assignment(line) {
                self.0.insert(name.to_owned(), value.to_owned());
            } else if !line.is_empty() && !line.starts_with('#') {
                return Err(Error::Fragment {
                    fragment: fragment.to_owned(),
                    line: index + 1,
                    text: line.chars().take(80).collect(),
                });
            }
        }
        Ok(())
    }

    /// Adds `other`, whose values win.
    pub fn extend(&mut self, other: &Self) {
        self.0.extend(other.0.clone());
    }

    pub fn retain(&mut self, is_kept: impl Fn(&str) -> bool) {
        self.0.retain(|name, _| is_kept(name));
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// The `.config` text `base` with these options in place of its own. They
    /// come last, because that is how Kconfig settles a choice.
    pub fn applied_to(&self, base: &str) -> String {
        let kept =
            |line: &&str| assignment(line).is_none_or(|(name, _)| !self.0.contains_key(name));
        let kept: Vec<_> = base.lines().filter(kept).collect();
        format!("{}\n{self}", kept.join("\n"))
    }

    /// Fails unless the `.config` text `config` has each of these values.
    /// Kconfig itself drops an option without a word.
    pub fn check(&self, config: &str) -> Result<(), Error> {
        let actual: BTreeMap<_, _> = config.lines().filter_map(assignment).collect();
        let complaint = |(name, wanted): (&String, &String)| {
            let got = actual.get(name.as_str()).copied().unwrap_or(OFF);
            (got != wanted).then(|| format!("  {name} is {got}, not {wanted}"))
        };
        let complaints: Vec<_> = self.0.iter().filter_map(complaint).collect();
        if complaints.is_empty() {
            Ok(())
        } else {
            Err(Error::Options(complaints))
        }
    }
}

impl fmt::Display for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|(name, value)| match &**value {
            OFF => writeln!(f, "# {name} is not set"),
            _ => writeln!(f, "{name}={value}"),
        })
    }
}

/// The option that `line` sets, and its value.
fn assignment(line: &str) -> Option<(&str, &str)> {
    let (name, value) = match line.strip_prefix('#') {
        Some(comment) => (comment.strip_suffix(" is not set")?.trim(), OFF),
        None => line.split_once('=')?,
    };
    let (name, value) = (name.trim_end(), value.trim_start());
    let mut symbol = name.strip_prefix("CONFIG_")?.chars();
    let well_formed = symbol.all(|c| c.is_ascii_alphanumeric() || c == '_') && !value.is_empty();
    well_formed.then_some((name, value))
}

/// The text of a file in UTF-8 or UTF-16, with or without a byte order mark.
pub(crate) fn decode(bytes: &[u8]) -> String {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let units: Vec<_> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16_lossy(&units)
    };
    // A fragment starts with an ASCII character, so a zero byte gives away
    // UTF-16 that has no mark.
    let text = match bytes {
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    // Files joined with `cat` have marks in the middle too.
    text.replace('\u{feff}', "")
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLEAN: &str = "CONFIG_A=y\n# CONFIG_B is not set\nCONFIG_C=\"a=b # c\"\n";

    fn read(bytes: impl AsRef<[u8]>) -> Result<Options, Error> {
        let mut options = Options::default();
        options.read("my.config", bytes.as_ref()).map(|()| options)
    }

    #[test]
    fn fragments_read_the_same_however_they_were_saved() {
        let untidy = "# Why.\r\n\r\n CONFIG_C=\"a=b # c\" \r\nCONFIG_B=n\r\nCONFIG_A = y";
        for text in [untidy.to_owned(), format!("\u{feff}{untidy}")] {
            let little = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [little, big, text.into_bytes()] {
                assert_eq!(read(bytes).unwrap().to_string(), CLEAN);
            }
        }
    }

    #[test]
    fn a_line_that_sets_nothing_is_refused_with_its_place() {
        for line in [
            "LOCKDEP=y",
            "CONFIG_LOCKDEP",
            "CONFIG_LOCKDEP=",
            "CONFIG_A B=y",
        ] {
            let error = read(format!("# Why.\n{line}\n")).unwrap_err().to_string();
            assert!(error.starts_with("my.config:2: "), "{error}");
        }
    }

    #[test]
    fn options_replace_those_of_the_base() {
        let base = "CONFIG_B=y\nCONFIG_AB=m\n# CONFIG_A is not set\n";
        let applied = read(CLEAN).unwrap().applied_to(base);
        assert_eq!(applied, format!("CONFIG_AB=m\n{CLEAN}"));
    }

    #[test]
    fn an_absent_option_is_off() {
        let options = read("CONFIG_A=y\nCONFIG_B=n").unwrap();
        options.check("CONFIG_A=y").unwrap();
        let error = options.check("CONFIG_B=m").unwrap_err().to_string();
        assert!(error.contains("CONFIG_A is n, not y\n  CONFIG_B is m, not n"));
    }
}
