//! The values of `ip()` and `cidr()`.

use std::net::IpAddr;

use ipnet::IpNet;
use smol_str::{SmolStr, ToSmolStr};

use crate::{Budget, EvaluationError};

/// The cost of parsing or formatting one address.
const STEPS: usize = 8;

/// An IP address or a CIDR range. Its type is string, and its text is the canonical spelling. It
/// differs from a plain string in one way: it equals every spelling of the same address.
pub struct Address {
    pub(crate) parsed: Parsed,
    pub(crate) text: SmolStr,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Parsed {
    Ip(IpAddr),
    Range(IpNet),
}

impl Address {
    pub(crate) fn new(parsed: Parsed, budget: &Budget) -> Result<Self, EvaluationError> {
        budget.spend(STEPS)?;
        let text = match parsed {
            Parsed::Ip(ip) => ip.to_smolstr(),
            Parsed::Range(range) => range.to_smolstr(),
        };
        Ok(Self { parsed, text })
    }

    pub(crate) fn equals_text(&self, text: &str, budget: &Budget) -> Result<bool, EvaluationError> {
        const LONGEST: usize = "ffff:ffff:ffff:ffff:ffff:ffff:255.255.255.255/128".len();
        Ok(match self.parsed {
            _ if self.text == text => true,
            _ if text.len() > LONGEST => false,
            // Without a colon an address has one spelling, so a long IPv4 list costs no parsing.
            Parsed::Ip(_) if !text.contains(':') => false,
            Parsed::Ip(ip) => budget.spend(STEPS).map(|()| parse_ip(text) == Some(ip))?,
            Parsed::Range(range) => budget.spend(STEPS).map(|()| text.parse() == Ok(range))?,
        })
    }
}

/// An IPv4-mapped IPv6 address gives the IPv4 address.
pub(crate) fn parse_ip(text: &str) -> Option<IpAddr> {
    text.parse().ok().map(|ip: IpAddr| ip.to_canonical())
}

/// Whether an address or a range is written like `::ffff:192.0.2.1`, which CEL does not allow.
pub(crate) fn is_dotted_ipv4_mapped(text: &str) -> bool {
    let ip = text.split_once('/').map_or(text, |(ip, _)| ip);
    ip.contains(':') && ip.contains('.') && parse_ip(ip).is_some_and(|ip| ip.is_ipv4())
}
