// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

// The linter does not run where the packages are.
// solhint-disable import-path-check
import {ERC20} from "@openzeppelin/contracts/token/ERC20/ERC20.sol";
import {ERC3009} from "@openzeppelin/contracts/token/ERC20/extensions/draft-ERC3009.sol";
import {EIP712} from "@openzeppelin/contracts/utils/cryptography/EIP712.sol";

/// A token like USDC, which anyone can mint. It needs nothing in storage, so its code can be put at any address.
contract TestUsdc is ERC3009 {
    error NoSuchFunction();

    constructor() ERC20("", "") EIP712("USDC", "2") {}

    function mint(address to, uint256 amount) external {
        _mint(to, amount);
    }

    function version() external pure returns (string memory) {
        return "2";
    }

    function name() public pure override returns (string memory) {
        return "USDC";
    }

    /// USDC has none.
    function eip712Domain()
        public
        pure
        override
        returns (bytes1, string memory, string memory, uint256, address, bytes32, uint256[] memory)
    {
        revert NoSuchFunction();
    }
}
