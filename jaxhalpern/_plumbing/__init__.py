"""JAX's mechanics: conversion, precision, compilation, chunks, meshes, the implicit rule."""
