//! The W3C header `traceparent`.

use http::{HeaderMap, HeaderName, HeaderValue};

pub(crate) const TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");
const LENGTH: usize = 55;
const SAMPLED: u8 = 1;

/// A span, as another service knows it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct SpanContext {
    pub(super) trace: u128,
    pub(super) span: u64,
    flags: u8,
}

impl SpanContext {
    /// A sampled span in the trace of `parent`, or in a new one.
    pub(super) fn below(parent: Option<Self>) -> Self {
        let trace = parent.map_or_else(|| rand::random::<u128>().max(1), |own| own.trace);
        let flags = parent.map_or(0, |own| own.flags) | SAMPLED;
        Self { trace, span: rand::random::<u64>().max(1), flags }
    }

    /// `None` if the header is missing, repeated or not valid.
    pub(crate) fn read(headers: &HeaderMap) -> Option<Self> {
        let mut lines = headers.get_all(TRACEPARENT).into_iter();
        let line = lines.next().filter(|_| lines.next().is_none())?;
        let (known, rest) = line.as_bytes().split_at_checked(LENGTH)?;
        let version = number(&known[..2])?;
        // A later version may add fields.
        let has_right_end = rest.is_empty() || version > 0 && rest[0] == b'-';
        let (trace, span) = (number(&known[3..35])?, number(&known[36..52])? as u64);
        let is_valid = has_right_end
            && [2, 35, 52].iter().all(|at| known[*at] == b'-')
            && version != 0xff
            && trace != 0
            && span != 0;
        is_valid.then_some(Self { trace, span, flags: number(&known[53..])? as u8 })
    }

    pub(crate) fn write(self, headers: &mut HeaderMap) {
        let text = format!("00-{:032x}-{:016x}-{:02x}", self.trace, self.span, self.flags & 3);
        if let Ok(line) = HeaderValue::try_from(text) {
            headers.insert(TRACEPARENT, line);
        }
    }

    pub(crate) fn trace_id(self) -> String {
        format!("{:032x}", self.trace)
    }

    pub(crate) fn is_sampled(self) -> bool {
        self.flags & SAMPLED != 0
    }

    #[must_use]
    pub(crate) fn unsampled(self) -> Self {
        Self { flags: self.flags & !SAMPLED, ..self }
    }
}

/// Lower-case hexadecimal.
fn number(digits: &[u8]) -> Option<u128> {
    digits.iter().try_fold(0, |sum, digit| {
        let value = char::from(*digit).to_digit(16).filter(|_| !digit.is_ascii_uppercase())?;
        Some(sum << 4 | u128::from(value))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_valid_header_is_a_parent() {
        let (trace, span) = ("0af7651916cd43dd8448eb211c80319c", "00f067aa0ba902b7");
        let again = |text: &str| {
            let text = text.replace('T', trace).replace('S', span);
            let lines = text.split('|').map(|line| (TRACEPARENT, line.parse().unwrap()));
            let mut headers = HeaderMap::from_iter(lines);
            SpanContext::read(&headers)?.write(&mut headers);
            assert_eq!(headers.len(), 1);
            Some(headers[TRACEPARENT].to_str().unwrap().replace(trace, "T").replace(span, "S"))
        };
        for (text, written) in [
            ("00-T-S-01", "00-T-S-01"),
            ("00-T-S-00", "00-T-S-00"),
            ("cc-T-S-0b-more", "00-T-S-03"),
        ] {
            assert_eq!(again(text).as_deref(), Some(written));
        }
        let zeros = [format!("00-{:032}-S-01", 0), format!("00-T-{:016}-01", 0)];
        let others =
            ["", "00-T-S", "00-T-S-01-", "ff-T-S-01", "00-T-S-0A", "00-T-S-+1", "00_T-S-01"];
        for text in others.into_iter().chain(zeros.iter().map(String::as_str)) {
            assert_eq!(again(text), None, "{text}");
        }
        assert_eq!(again("00-T-S-01|00-T-S-01"), None);
    }
}
