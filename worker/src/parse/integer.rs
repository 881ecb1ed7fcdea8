//! Reads ids, which other programs may have written as strings or as floating-point numbers.

/// From here on, a floating-point number can be the rounded value of another integer.
const FIRST_INEXACT_FLOAT: u64 = 1 << 53;

/// The integer that the JSON value `json` stands for exactly: `1005`, `"1005"`, `1005.0` or `1.005e3`.
pub(super) fn parse(json: &[u8]) -> Option<i64> {
    let number = match json {
        [b'"', content @ .., b'"'] => content,
        _ => json,
    };
    let number = str::from_utf8(number).ok()?;
    // The content of a string must follow JSON's syntax too, which has no plus sign and no leading zero.
    let unsigned = number.strip_prefix('-').unwrap_or(number);
    if !matches!(unsigned.as_bytes(), [b'1'..=b'9', ..] | [b'0'] | [b'0', b'.' | b'e' | b'E', ..]) {
        return None;
    }
    number.parse().ok().or_else(|| parse_float(number))
}

/// This works on the decimal digits, because converting to `f64` would round `1.0000000000000000001` to 1.
fn parse_float(number: &str) -> Option<i64> {
    let (mantissa, exponent) = number.split_once(['e', 'E']).unwrap_or((number, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, "0"));
    if fraction.is_empty() {
        return None;
    }
    let fraction = fraction.trim_end_matches('0');
    let digits: i64 = format!("{whole}{fraction}").parse().ok()?;
    let exponent = exponent.parse::<i64>().ok()?.checked_sub(fraction.len() as i64)?;
    let scale = 10_i64.checked_pow(exponent.unsigned_abs().try_into().ok()?)?;
    let value =
        if exponent >= 0 { digits.checked_mul(scale)? } else { (digits % scale == 0).then(|| digits / scale)? };
    (value.unsigned_abs() < FIRST_INEXACT_FLOAT).then_some(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_exact_form_gives_the_integer() {
        for json in ["1005", r#""1005""#, "1005.0", r#""1005.00""#, "1.005e3", "1.005E+3", "100500e-2", "0.1005e4"] {
            assert_eq!(parse(json.as_bytes()), Some(1005), "{json}");
        }
        assert_eq!(parse(b"-7.0"), Some(-7));
        assert_eq!(parse(br#""9223372036854775807""#), Some(i64::MAX));
    }

    #[test]
    fn anything_else_is_refused() {
        let numbers = ["1005.5", "1.0000000000000000001", "9007199254740992.0", "9223372036854775808", "1e999", "1e-1"];
        let strings =
            ["", " 7", "+7", "007", "7.", "7e", "1,005", "0x10", "7.-1", "NaN"].map(|text| format!("{text:?}"));
        for json in numbers.into_iter().chain(strings.iter().map(String::as_str)).chain(["true", "[7]", "null"]) {
            assert_eq!(parse(json.as_bytes()), None, "{json}");
        }
    }
}
