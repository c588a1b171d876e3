//! Addresses and ranges, as in `cidr("10.0.0.0/8").containsIP(request.clientIp)`. Both stay strings.

use std::net::IpAddr;

use ipnet::IpNet;

use super::arguments::{charge_parse, text};
use super::function::{Function, TEXT, function};
use crate::{Budget, EvaluationError, Kind, Value};

pub(super) static FUNCTIONS: &[Function] = &[
    function("ip", &[TEXT], Kind::Text, |args, budget| {
        address(&args[0], budget).map(|_| args[0].clone())
    }),
    function("cidr", &[TEXT], Kind::Text, |args, budget| {
        range(&args[0], budget).map(|_| args[0].clone())
    }),
    function("containsIP", &[TEXT, TEXT], Kind::Bool, |args, budget| {
        Ok(Value::Bool(range(&args[0], budget)?.contains(&address(&args[1], budget)?)))
    }),
];

fn address(value: &Value, budget: &Budget) -> Result<IpAddr, EvaluationError> {
    let address =
        charge_parse(text(value)?, budget)?.parse().map(|address: IpAddr| address.to_canonical());
    address.map_err(|_| EvaluationError::new("write an address like 192.0.2.1"))
}

fn range(value: &Value, budget: &Budget) -> Result<IpNet, EvaluationError> {
    charge_parse(text(value)?, budget)?
        .parse()
        .map_err(|_| EvaluationError::new("write a range like 10.0.0.0/8"))
}
