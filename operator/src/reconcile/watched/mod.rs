//! What is known of each lock.

mod metadata;
pub mod nodes;
pub mod objects;
pub mod pod;
pub mod pods;
pub mod progress;
pub mod resource;
pub mod service;
pub mod trial_order;
pub mod trial_record;
pub mod view;
