//! Addresses and ranges, as in `cidr("10.0.0.0/8").containsIP(request.clientIp)`. Both stay strings.

use std::net::IpAddr;

use ipnet::IpNet;

use super::{Function, TEXT, function, short, text};
use crate::{Budget, EvaluationError, Kind, Value};

pub(super) static FUNCTIONS: &[Function] = &[
    function("ip", &[TEXT], Kind::Text, |of, budget| {
        address(&of[0], budget).map(|_| of[0].clone())
    }),
    function("cidr", &[TEXT], Kind::Text, |of, budget| {
        range(&of[0], budget).map(|_| of[0].clone())
    }),
    function("containsIP", &[TEXT, TEXT], Kind::Bool, |of, budget| {
        Ok(Value::Bool(range(&of[0], budget)?.contains(&address(&of[1], budget)?)))
    }),
];

fn address(value: &Value, budget: &Budget) -> Result<IpAddr, EvaluationError> {
    let address =
        short(text(value)?, budget)?.parse().map(|address: IpAddr| address.to_canonical());
    address.map_err(|_| EvaluationError::new("write an address like 192.0.2.1"))
}

fn range(value: &Value, budget: &Budget) -> Result<IpNet, EvaluationError> {
    short(text(value)?, budget)?
        .parse()
        .map_err(|_| EvaluationError::new("write a range like 10.0.0.0/8"))
}
