// Generated from agent.proto by `make stubs`.
export default `
syntax = "proto3";
package ldp_aimd.v1;
option go_package = "ldp-aimd/gen/ldp_aimd/v1;ldpaimdv1";
service AgentService {
  rpc GetGrant(GetGrantRequest) returns (GetGrantResponse);
  rpc WatchGrant(WatchGrantRequest) returns (stream WatchGrantResponse);
  rpc Update(UpdateRequest) returns (UpdateResponse);
  rpc Acquire(AcquireRequest) returns (AcquireResponse);
  rpc Settle(SettleRequest) returns (SettleResponse);
  rpc Release(ReleaseRequest) returns (ReleaseResponse);
  rpc Renew(RenewRequest) returns (RenewResponse);
  rpc Throttled(ThrottledRequest) returns (ThrottledResponse);
  rpc GetStatus(GetStatusRequest) returns (GetStatusResponse);
}
message GetGrantRequest {
  string pool = 60;
}
message GetGrantResponse {
  map<string, double> grant = 1;
  double valid_for_seconds = 2;
  bool connected = 3;
  map<string, double> average = 5;
}
message WatchGrantRequest {
  string pool = 60;
}
message WatchGrantResponse {
  map<string, double> grant = 1;
  double valid_for_seconds = 2;
  bool connected = 3;
  double elapsed_seconds = 4;
  map<string, double> average = 5;
}
message UpdateRequest {
  optional string cost = 1;
  map<string, double> min = 2;
  map<string, double> max = 3;
  optional double weight = 4;
  map<string, double> uses = 40;
  optional sint32 priority = 41;
  string pool = 60;
}
message UpdateResponse {}
message AcquireRequest {
  map<string, double> amounts = 1;
  optional double timeout_seconds = 2;
  double priority = 3;
  string caller = 4;
  string pool = 60;
  optional double release_after_seconds = 61;
  string label = 62;
  bool worst_case = 63;
  bool unbounded = 64;
  map<string, double> least = 65;
  repeated PoolAmounts also = 66;
}
message PoolAmounts {
  string pool = 1;
  map<string, double> amounts = 2;
}
message AcquireResponse {
  string permit = 1;
  WaitReason reason = 2;
  string message = 3;
  double retry_after_seconds = 4;
  bool holds_slots = 60;
  map<string, double> amounts = 61;
  repeated AcquireResponse also = 63;
  string pool = 62;
  double release_after_seconds = 64;
}
message SettleRequest {
  string permit = 1;
  map<string, double> amounts = 2;
  bool estimated = 60;
}
message SettleResponse {}
message ReleaseRequest {
  string permit = 1;
}
message ReleaseResponse {}
message RenewRequest {
  string permit = 1;
}
message RenewResponse {}
message ThrottledRequest {
  double retry_after_seconds = 1;
  string pool = 60;
}
message ThrottledResponse {}
message GetStatusRequest {
  string pool = 60;
}
message GetStatusResponse {
  repeated string resources = 1;
  uint64 waiting_calls = 2;
  WaitReason reason = 3;
  string message = 4;
  string pool = 60;
  repeated string pools = 61;
  map<string, ResourceLimit> limits = 62;
  map<string, double> left = 63;
}
message ResourceLimit {
  double capacity = 1;
  double per_seconds = 2;
  double burst = 3;
  bool in_flight = 4;
  string resets = 5;
}
enum WaitReason {
  WAIT_REASON_UNSPECIFIED = 0;
  WAIT_REASON_OWN_MAX = 1;
  WAIT_REASON_POOL_FULL = 2;
  WAIT_REASON_THROTTLED = 3;
  WAIT_REASON_NO_AGGREGATOR = 4;
  WAIT_REASON_EXHAUSTED = 5;
  WAIT_REASON_TOO_LARGE = 6;
}
`;
