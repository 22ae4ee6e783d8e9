//! Each test starts a cluster of the real binary, and checks what its users would see.

#![cfg(test)]

mod alerts;
mod fixture;
mod load;
mod wire;
mod zones;

mod admission;
mod apply;
mod attributes;
mod audit;
mod backups;
mod capabilities;
mod certificates;
mod collections;
mod command_line;
mod connections;
mod corruption;
mod crashes;
mod disks;
mod doctor;
mod failover;
mod frames;
mod full_members;
mod functions;
mod gateway;
mod idlers;
mod keys;
mod listings;
mod lockers;
mod member_memory;
mod members;
mod model;
mod multipart;
mod objects;
mod overhead;
mod permissions;
mod quorum;
mod reference;
mod released;
mod repair;
mod requests;
mod reservations;
mod restarts;
mod servers;
mod slow_disks;
mod slow_reads;
mod space;
mod sparse;
mod stored;
mod sustained;
mod tables;
mod trust;
mod upgrade;
mod volumes;
