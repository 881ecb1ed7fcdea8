//! The reverse of filling in a template: finds the hour that a path stands for.

use chrono::NaiveDate;
use ghlake_proto::Hour;

use crate::source::template::Template;

/// The positions of the numbers in [`Numbers`].
const YEAR: usize = 0;
const MONTH: usize = 1;
const DAY: usize = 2;
const HOUR: usize = 3;

/// The numbers that have been read from a path.
type Numbers = [u32; 4];

/// What one byte of a path must be.
#[derive(Clone, Copy)]
enum Expected {
    Literal(u8),
    /// A digit of the number at this position in [`Numbers`].
    Digit {
        number: usize,
        is_first: bool,
    },
}

/// The paths of one length that a template can give.
pub(super) struct Pattern {
    template: Template,
    bytes: Vec<Expected>,
}

impl Pattern {
    /// `{hour}` has one or two digits, so a template needs two patterns.
    pub fn both_of(template: &Template) -> [Pattern; 2] {
        [1, 2].map(|hour_digits| Pattern::new(template, hour_digits))
    }

    fn new(template: &Template, hour_digits: usize) -> Pattern {
        let placeholders = [
            ("{year}", YEAR, 4),
            ("{month}", MONTH, 2),
            ("{day}", DAY, 2),
            ("{hh}", HOUR, 2),
            ("{hour}", HOUR, hour_digits),
        ];
        let text = template.as_str().replace("{name}", "{date}-{hour}").replace("{date}", "{year}-{month}-{day}");
        let mut bytes = Vec::new();
        let mut rest = text.as_bytes();
        while let [byte, after_byte @ ..] = rest {
            match placeholders.iter().find(|(name, ..)| rest.starts_with(name.as_bytes())) {
                Some(&(name, number, digits)) => {
                    bytes.extend((0..digits).map(|digit| Expected::Digit { number, is_first: digit == 0 }));
                    rest = &rest[name.len()..];
                }
                None => {
                    bytes.push(Expected::Literal(*byte));
                    rest = after_byte;
                }
            }
        }
        Pattern { template: template.clone(), bytes }
    }

    /// The hour for which the template gives exactly `path`, if there is one.
    pub fn hour_of(&self, path: &str) -> Option<Hour> {
        if path.len() != self.bytes.len() {
            return None;
        }
        let numbers = self.read_numbers(path)?;
        let date = NaiveDate::from_ymd_opt(numbers[YEAR] as i32, numbers[MONTH], numbers[DAY])?;
        // Filling in the template checks the leading zeros, and that a number which occurs twice is the same.
        Hour::new(date, numbers[HOUR]).filter(|hour| self.template.fill(*hour) == path)
    }

    /// Whether a matching path can start with `prefix`.
    pub fn can_start_with(&self, prefix: &str) -> bool {
        prefix.len() < self.bytes.len() && self.read_numbers(prefix).is_some()
    }

    /// Matches `text` against the start of the pattern.
    fn read_numbers(&self, text: &str) -> Option<Numbers> {
        let mut numbers = Numbers::default();
        for (byte, expected) in text.bytes().zip(&self.bytes) {
            match *expected {
                Expected::Literal(literal) if literal == byte => {}
                Expected::Literal(_) => return None,
                Expected::Digit { number, is_first } => {
                    let earlier_digits = if is_first { 0 } else { numbers[number] };
                    numbers[number] = earlier_digits * 10 + char::from(byte).to_digit(10)?;
                }
            }
        }
        Some(numbers)
    }
}

#[cfg(test)]
mod tests {
    use ghlake_proto::HourRange;

    use super::*;
    use crate::source::file_names::{self, EXTENSIONS, candidate_stems};

    fn hour_of(templates: &[Template], path: &str) -> Option<Hour> {
        templates.iter().flat_map(Pattern::both_of).find_map(|pattern| pattern.hour_of(path))
    }

    #[test]
    fn every_path_that_is_looked_for_is_recognized() {
        for hour in HourRange::parse("2016-02-29", None).unwrap().hours() {
            for stem in candidate_stems(hour) {
                for extension in EXTENSIONS {
                    assert_eq!(hour_of(&file_names::templates(), &format!("{stem}{extension}")), Some(hour));
                }
            }
            for text in ["{year}{month}{day}{hour}", "{hour}1/{date}", "é/{year}/{name}.gz", "{hh}/{name}"] {
                let template = Template::new_unchecked(text.into());
                let path = template.fill(hour);
                assert_eq!(hour_of(&[template], &path), Some(hour), "{path}");
            }
        }
    }

    #[test]
    fn a_path_that_no_hour_has_is_not_recognized() {
        let templates = [Template::new_unchecked("{year}/{name}".into())];
        for path in ["2015/2016-01-01-5", "2016/2016-01-01-05", "2016/2016-01-01-24", "2015/2015-02-29-0", "2016/"] {
            assert_eq!(hour_of(&templates, path), None, "{path}");
        }
    }
}
