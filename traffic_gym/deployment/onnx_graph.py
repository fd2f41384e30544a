"""A tracer that builds an ONNX graph by running NumPy formulas on symbolic tensors."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import onnx
from numpy.lib.mixins import NDArrayOperatorsMixin
from onnx import helper, numpy_helper

from traffic_gym.core.version import __version__

_OPSET = 13  # Of 2020, so that older runtimes on vehicles, such as TensorRT 8.4, open the file too.
_CARS = "cars"
_OPERATORS: dict[Any, str] = {
    np.add: "Add",
    np.subtract: "Sub",
    np.multiply: "Mul",
    np.divide: "Div",
    np.negative: "Neg",
    np.absolute: "Abs",
    np.minimum: "Min",
    np.maximum: "Max",
    np.greater: "Greater",
    np.less: "Less",
    np.bitwise_and: "And",
    np.rint: "Round",
    np.matmul: "MatMul",
    np.where: "Where",
}


class Graph:
    """An ONNX graph in float32, whose inputs and outputs have a first axis of cars."""

    def __init__(self) -> None:
        self._nodes: list[onnx.NodeProto] = []
        self._constants: list[onnx.TensorProto] = []
        self._inputs: dict[str, onnx.ValueInfoProto] = {}
        self._outputs: list[onnx.ValueInfoProto] = []

    def input(self, name: str, shape: Sequence[int] = ()) -> "Tensor":
        self._inputs[name] = _value_info(name, np.float32, shape)
        return Tensor(self, name)

    def output(self, name: str, value: "Tensor", kind: type, shape: Sequence[int] = ()) -> None:
        self._nodes.append(helper.make_node("Identity", [value.name], [name]))
        self._outputs.append(_value_info(name, kind, shape))

    def node(self, operator: str, *operands: Any, **attributes: Any) -> "Tensor":
        """Add a node, and return its result. Operands other than `Tensor`s become constants."""
        names = [(o if isinstance(o, Tensor) else self.constant(o)).name for o in operands]
        result = f"{operator}_{len(self._nodes)}"
        self._nodes.append(helper.make_node(operator, names, [result], **attributes))
        return Tensor(self, result)

    def constant(self, value: Any, kind: type = np.float32) -> "Tensor":
        name = f"constant_{len(self._constants)}"
        self._constants.append(numpy_helper.from_array(np.asarray(value, kind), name))
        return Tensor(self, name)

    def to_bytes(self, name: str, inputs: Sequence[str], metadata: Mapping[str, str]) -> bytes:
        """Check and serialise the model, with its inputs in the order of `inputs`."""
        ordered = [self._inputs[one] for one in inputs]
        graph = helper.make_graph(self._nodes, name, ordered, self._outputs, self._constants)
        model = helper.make_model_gen_version(
            graph,
            opset_imports=[helper.make_opsetid("", _OPSET)],
            producer_name="traffic_gym",
            producer_version=__version__,
        )
        helper.set_model_props(model, dict(metadata))
        onnx.checker.check_model(model, full_check=True)
        return model.SerializeToString()


def _element_type(kind: type) -> int:
    return helper.np_dtype_to_tensor_dtype(np.dtype(kind))


def _value_info(name: str, kind: type, shape: Sequence[int]) -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(name, _element_type(kind), [_CARS, *shape])


def _is_boolean(operand: object) -> bool:
    return isinstance(operand, Tensor) and operand.name.startswith(("Greater_", "Less_", "And_"))


class Tensor(NDArrayOperatorsMixin):
    """A symbolic array. NumPy operations on it add nodes, and unsupported ones raise TypeError."""

    def __init__(self, graph: Graph, name: str) -> None:
        self.graph, self.name = graph, name

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **more: Any) -> Any:
        if ufunc not in _OPERATORS or method != "__call__" or more:
            return NotImplemented
        if ufunc is np.multiply:  # NumPy multiplies booleans as 0 or 1, but ONNX needs a cast.
            operands = tuple(o.astype(np.float32) if _is_boolean(o) else o for o in operands)
        return self.graph.node(_OPERATORS[ufunc], *operands)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        graph = self.graph
        if function is np.take_along_axis:
            return graph.node("GatherElements", *args, **kwargs)
        if function is np.concatenate:
            return graph.node("Concat", *args[0], **kwargs)
        if function is np.stack:
            axis = graph.constant([kwargs["axis"]], np.int64)
            return np.concatenate([graph.node("Unsqueeze", one, axis) for one in args[0]], **kwargs)
        return self.__array_ufunc__(function, "__call__", *args, **kwargs)

    def __bool__(self) -> bool:
        raise TypeError("A traced formula cannot branch on its values. Use np.where.")

    def columns(self, index: int | Sequence[int]) -> Any:
        """Return `self[:, index]`."""
        return self.graph.node("Gather", self, self.graph.constant(index, np.int64), axis=1)

    def astype(self, kind: type) -> "Tensor":
        return self.graph.node("Cast", self, to=_element_type(kind))
