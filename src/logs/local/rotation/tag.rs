//! `Tag`: the part of a rotated file's name that differs from file to file, such as `.2` or
//! `-31-01-2026`, and the ways in which it can be read as an order.

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const DAYS: [&str; 7] = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];
/// What rotators put beside a number or date.
const WORDS: [&str; 10] = ["z", "am", "pm", "utc", "size", "time", "backup", "old", "log", "txt"];

#[derive(Clone, Copy, Debug)]
struct Field {
    value: i128,
    /// In digits. The name of a month or day counts as two.
    width: usize,
}

impl Field {
    fn is_year(self) -> bool {
        self.width == 4 && (1970..2100).contains(&self.value)
    }

    /// `D` for a date without separators, `Y` for a year and `n` for any other number.
    fn letter(self) -> char {
        let is_year_and_month = self.width == 6 && self.value / 10_000 == 20 && (1..=12).contains(&(self.value % 100));
        match self.width {
            _ if self.is_year() => 'Y',
            width if width >= 8 || is_year_and_month => 'D',
            _ => 'n',
        }
    }

    /// The first `width` digits, and the rest.
    fn split(self, width: usize) -> (Self, Self) {
        let rest = self.width - width;
        let scale = 10_i128.saturating_pow(rest as u32);
        (Self { value: self.value / scale, width }, Self { value: self.value % scale, width: rest })
    }
}

/// A way to order files by their tags, oldest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reading {
    /// Numbers that rise, and dates that begin with the year.
    Ascending,
    /// The last number falls, as when each rotation renames `.1` to `.2`.
    Descending,
    DayFirst,
    MonthFirst,
    /// Numbers that rise and start over, of which this one is in use.
    Ring(u64),
}

#[derive(Clone, Debug, Default)]
pub struct Tag {
    fields: Vec<Field>,
    lead: Option<char>,
    /// A letter for each field, and `w` for each other word.
    shape: String,
    /// The text with `#` for each run of fields.
    mask: String,
    /// Whether it holds anything that rotators do not put in names.
    pub is_strange: bool,
}

impl Tag {
    pub fn parse(text: &str) -> Self {
        let is_separator = |letter: char| "-_.:+/ ".contains(letter);
        let mut tag = Self { lead: text.chars().next().filter(|first| is_separator(*first)), ..Self::default() };
        let (mut rest, mut separators) = (text, String::new());
        while let Some(first) = rest.chars().next() {
            let is_alike = |other: char| !is_separator(other) && other.is_ascii_digit() == first.is_ascii_digit();
            let length = rest.find(|other| !is_alike(other)).unwrap_or(rest.len()).max(first.len_utf8());
            let (token, later) = rest.split_at(length);
            rest = later;
            if is_separator(first) || matches!(token, "T" | "W") {
                separators += token;
            } else if let Some(field) = field_of(token) {
                if !tag.mask.ends_with('#') {
                    tag.mask += &format!("{separators}#");
                }
                separators.clear();
                tag.shape.push(field.letter());
                tag.fields.push(field);
            } else {
                tag.mask += &(std::mem::take(&mut separators) + token);
                tag.shape.push('w');
                tag.is_strange |= !WORDS.iter().any(|word| word.eq_ignore_ascii_case(token));
            }
        }
        tag.is_strange |= !separators.is_empty();
        tag.mask += &separators;
        tag
    }

    /// The tag of a file that is the first of a ring, and has no number in its name.
    pub fn zero() -> Self {
        Self::parse(".0")
    }

    pub fn number(&self) -> Option<u64> {
        let [only] = self.fields[..] else { return None };
        u64::try_from(only.value).ok().filter(|_| only.width < 6)
    }

    /// Whether it is a number with zeros in front, which is done to make names sort by age.
    pub fn is_padded(&self) -> bool {
        self.number().is_some_and(|number| number.to_string().len() < self.fields[0].width)
    }

    pub fn starts_with_date(&self) -> bool {
        let is_short_date = self.shape.starts_with("nnn") && self.fields[..3].iter().all(|field| field.width == 2);
        is_short_date || ["D", "Yn", "nnY"].iter().any(|start| self.shape.starts_with(start))
    }

    pub fn is_dot_and_number(&self) -> bool {
        self.lead == Some('.') && self.shape.starts_with('n') && self.number().is_some()
    }

    /// The same for tags of one rotator, which may add a counter or a reason to some of its dates.
    pub fn family(&self) -> String {
        let kept = match self.shape.chars().next() {
            _ if !self.starts_with_date() => self.shape.len(),
            Some('D') => 1,
            _ => 2,
        };
        self.lead.into_iter().chain(self.shape.chars().take(kept)).collect()
    }

    /// The same for tags whose fields mean the same.
    pub fn layout(&self) -> (&str, usize, usize) {
        (&self.mask, self.fields.len(), self.fields.first().map_or(0, |first| first.width.max(5)))
    }

    /// Whether both have the same text around their fields, but for a counter at the end.
    pub fn has_text_of(&self, other: &Self) -> bool {
        self.mask.trim_end_matches(".#") == other.mask.trim_end_matches(".#")
    }

    /// What to sort by, or `None` if the tag cannot be read in that way.
    pub fn key(&self, reading: Reading) -> Option<Vec<i128>> {
        let values = |fields: &[Field]| fields.iter().map(|field| field.value).collect::<Vec<_>>();
        match reading {
            Reading::Ring(in_use) => self.number().map(|number| vec![(number <= in_use).into(), number.into()]),
            Reading::Ascending | Reading::Descending => {
                let is_year_last = self.date_fields().iter().take(3).skip(1).any(|field| field.is_year());
                let mut key = values(&self.fields);
                if let (Reading::Descending, Some(last)) = (reading, key.last_mut()) {
                    *last = -*last;
                }
                (!is_year_last || self.key(Reading::DayFirst).or(self.key(Reading::MonthFirst)).is_none())
                    .then_some(key)
            }
            Reading::DayFirst | Reading::MonthFirst => {
                let fields = self.date_fields();
                let (day, month, year, rest) = match (reading, &fields[..]) {
                    (Reading::MonthFirst, [month, year, rest @ ..]) if year.is_year() => (1, month.value, year, rest),
                    (Reading::DayFirst, [day, month, year, rest @ ..]) => (day.value, month.value, year, rest),
                    (_, [month, day, year, rest @ ..]) => (day.value, month.value, year, rest),
                    _ => return None,
                };
                let is_date =
                    (1..=31).contains(&day) && (1..=12).contains(&month) && (year.is_year() || year.width == 2);
                is_date.then(|| [vec![year.value, month, day], values(rest)].concat())
            }
        }
    }

    /// The fields, with a date that has no separators taken apart as one that ends with the year.
    fn date_fields(&self) -> Vec<Field> {
        match &self.fields[..] {
            [first, later @ ..] if matches!(first.width, 6 | 8 | 12 | 14) => {
                let (one, rest) = first.split(2);
                let (two, rest) = rest.split(2);
                let (year, time) = rest.split(rest.width.min(4));
                let is_year_first = first.width > 6 && !year.is_year();
                if is_year_first { self.fields.clone() } else { [&[one, two, year, time], later].concat() }
            }
            fields => fields.to_vec(),
        }
    }
}

fn field_of(token: &str) -> Option<Field> {
    if token.starts_with(|first: char| first.is_ascii_digit()) {
        return Some(Field { value: token.parse().unwrap_or(i128::MAX), width: token.len() });
    }
    let is_named = |name: &&str| name.eq_ignore_ascii_case(token) || name[..3].eq_ignore_ascii_case(token);
    let index = MONTHS.iter().position(is_named).or_else(|| DAYS.iter().position(is_named))?;
    Some(Field { value: index as i128 + 1, width: 2 })
}
