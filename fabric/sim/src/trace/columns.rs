//! The header, and the values in one row.

use cxlpod_csv::{SEPARATORS, Splitter, number, quoted};

use crate::{Access, in_range};

pub const NAMES: [&str; 5] = ["host", "core", "op", "address", "gap"];

pub struct Columns {
    /// Which of `SEPARATORS`.
    separator: usize,
    /// For each column, which of `NAMES` it is.
    meanings: Vec<Option<usize>>,
}

impl Columns {
    /// Takes `line` as the header if it has most of the names. It must then have each of them once.
    pub fn of(splitter: &mut Splitter, line: &str) -> Option<Result<Self, String>> {
        let meaning = |field: &str| {
            NAMES
                .iter()
                .position(|name| name.eq_ignore_ascii_case(field))
        };
        let line = line.trim_start_matches(['\u{feff}', '#']);
        let split = |separator| Self {
            separator,
            meanings: splitter.fields(line, separator).map(meaning).collect(),
        };
        let mut splits = (0..SEPARATORS.len()).map(split);
        let columns = splits.find(|it| it.meanings.iter().flatten().count() > NAMES.len() / 2)?;
        for (index, name) in NAMES.iter().enumerate() {
            let count = columns.meanings.iter().filter(|&&it| it == Some(index));
            let how_many = match count.count() {
                0 => "no",
                1 => continue,
                _ => "more than one",
            };
            let all = NAMES.join(",");
            return Some(Err(format!(
                "the header has {how_many} `{name}` column: give {all}"
            )));
        }
        Some(Ok(columns))
    }

    /// Whether `line` is this header again, as it is where two files were joined.
    pub fn is_repeated_by(&self, splitter: &mut Splitter, line: &str) -> bool {
        matches!(Self::of(splitter, line), Some(Ok(other)) if other.meanings == self.meanings)
    }

    pub fn parse(
        &self,
        splitter: &mut Splitter,
        line: &str,
        hosts: usize,
        cores: usize,
    ) -> Result<Access, String> {
        let mut values = [""; NAMES.len()];
        for (column, field) in splitter.fields(line, self.separator).enumerate() {
            match self.meanings.get(column) {
                Some(&Some(index)) => values[index] = field,
                None if !field.is_empty() => {
                    let count = self.meanings.len();
                    return Err(format!("it has more fields than the header's {count}"));
                }
                _ => {}
            }
        }
        if let Some(index) = values.iter().position(|value| value.is_empty()) {
            return Err(format!("the {} is missing", NAMES[index]));
        }
        let [host, core, op, address, gap] = values;
        let is = |words: [&str; 2]| words.iter().any(|word| word.eq_ignore_ascii_case(op));
        let write = is(["W", "write"]);
        if !write && !is(["R", "read"]) {
            return Err(format!("the op is {}: give R or W", quoted(op)));
        }
        let too_long = |_| format!("the gap is {}: give at most {}", quoted(gap), u32::MAX);
        Ok(Access {
            host: in_range("host", number("host", host)?, hosts)?,
            core: in_range("core", number("core", core)?, cores)?,
            write,
            address: number("address", address)?,
            gap: number("gap", gap)?.try_into().map_err(too_long)?,
        })
    }
}
