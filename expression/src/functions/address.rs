//! Addresses and ranges, as in `cidr("10.0.0.0/8").containsIP(request.clientIp)`.

use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use super::arguments::{charge_parse, text};
use super::function::{Function, FunctionResult, TEXT, function};
use crate::address::{Address, Parsed, parse_ip};
use crate::{Budget, EvaluationError, Kind, Value};

pub(super) static FUNCTIONS: &[Function] = &[
    function("ip", &[TEXT], Kind::Text, |args, budget| match parsed(&args[0]) {
        Some(Parsed::Range(range)) => address(Parsed::Ip(range.addr().to_canonical()), budget),
        _ => address(Parsed::Ip(ip(&args[0], budget)?), budget),
    }),
    function("cidr", &[TEXT], Kind::Text, |args, budget| {
        address(Parsed::Range(range(&args[0], budget)?), budget)
    }),
    function("containsIP", &[TEXT, TEXT], Kind::Bool, |args, budget| {
        Ok(Value::Bool(range(&args[0], budget)?.contains(&ip(&args[1], budget)?)))
    }),
];

fn address(parsed: Parsed, budget: &Budget) -> FunctionResult {
    Ok(Value::Address(Arc::new(Address::new(parsed, budget)?)))
}

fn parsed(value: &Value) -> Option<Parsed> {
    if let Value::Address(address) = value { Some(address.parsed) } else { None }
}

fn ip(value: &Value, budget: &Budget) -> Result<IpAddr, EvaluationError> {
    if let Some(Parsed::Ip(ip)) = parsed(value) {
        return Ok(ip);
    }
    parse_ip(charge_parse(text(value)?, budget)?)
        .ok_or(EvaluationError::new("write an address like 192.0.2.1"))
}

fn range(value: &Value, budget: &Budget) -> Result<IpNet, EvaluationError> {
    if let Some(Parsed::Range(range)) = parsed(value) {
        return Ok(range);
    }
    charge_parse(text(value)?, budget)?
        .parse()
        .map_err(|_| EvaluationError::new("write a range like 10.0.0.0/8"))
}
