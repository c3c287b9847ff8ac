//! The numbers that a property list can hold.

use crate::error::{Error, Result};

pub fn integer(digits: &str) -> Result<i128> {
    let number = digits.parse().ok().filter(|number| (i128::from(i64::MIN)..=i128::from(u64::MAX)).contains(number));
    number.ok_or_else(|| Error::invalid("a property list holds integers of at most 64 bits; store it as a string"))
}

pub fn real(digits: &str) -> Result<f64> {
    let number = digits.parse().ok().filter(|number: &f64| !number.is_infinite() || digits.ends_with("inf"));
    number.ok_or_else(|| Error::invalid("this number is too large for a property list; store it as a string"))
}
