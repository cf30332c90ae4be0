"""A member that sends whatever it is told to."""

import queue

import grpc

from ldp_aimd.v1 import aggregator_pb2 as pb

METHOD = "/ldp_aimd.v1.AggregatorService/Participate"
LEAVE = pb.ParticipateRequest(leave=pb.Leave()).SerializeToString()


def hello(name, pool="p", session="s", **fields):
    message = pb.Hello(pool=pool, name=name, session=session, **fields)
    return pb.ParticipateRequest(hello=message).SerializeToString()


def report(*demand, **fields):
    return pb.ParticipateRequest(report=pb.Report(demand=demand, **fields)).SerializeToString()


class Raw:
    """Has a connection of its own."""

    def __init__(self, address, *messages, token=None):
        options = [("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1)]
        self._channel = grpc.insecure_channel(address, options)
        self._outbox = queue.SimpleQueue()
        metadata = [("authorization", f"Bearer {token}")] if token else []
        method = self._channel.stream_stream(METHOD, response_deserializer=pb.ParticipateResponse.FromString)
        # The time limit is only there to end a failed test.
        self._call = method(iter(self._outbox.get, None), metadata=metadata, timeout=120)
        self.send(*messages)

    def send(self, *messages):
        """None closes our half of the stream."""
        for message in messages:
            self._outbox.put(message)

    def receive(self):
        return next(self._call)

    def ending(self):
        """Read to the end, and give the status code's name and the details."""
        try:
            for _ in self._call:
                pass
        except grpc.RpcError as error:
            return error.code().name, error.details()
        return "OK", ""

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._outbox.put(None)
        self._channel.close()
