//! Server lists that come from DNS, ElastiCache or ZooKeeper.
