//! The engine's behaviour, through its public API.

#![cfg(test)]

mod crash;
mod damage;
mod files;
mod fixture;
mod requests;
mod space;
