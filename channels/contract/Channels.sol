// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

/// @title One-way payment channels in the native coin and in ERC-20 tokens. Unaudited.
/// @notice A payer locks a deposit, and signs ever larger claims on it, which the payee redeems.
/// The payer gets back the rest only after a challenge period, in which the payee can still redeem.
contract Channels {
    struct Channel {
        address payer;
        address payee;
        /// Zero for the native coin.
        address token;
        uint256 deposit;
        uint256 redeemed;
        /// Seconds.
        uint64 challenge;
        /// Zero until the payer asks to close.
        uint64 closesAt;
        bool closed;
    }

    bytes32 private constant DOMAIN =
        keccak256("EIP712Domain(string name,string version,uint256 chainId,address verifyingContract)");
    bytes32 private constant CLAIM = keccak256("Claim(bytes32 channel,uint256 amount)");

    /// A closed channel stays, so that its id, and its claims, can never be used again.
    mapping(bytes32 id => Channel channel) public channels;
    bool private entered;

    event Opened(bytes32 indexed id, address indexed payer, address indexed payee, address token);
    event Deposited(bytes32 indexed id, uint256 total);
    event Redeemed(bytes32 indexed id, uint256 total);
    event Closing(bytes32 indexed id, uint64 closesAt);
    event Closed(bytes32 indexed id, uint256 refund);

    error Reentered();
    error AlreadyExists();
    error NoPayee();
    error NotOpen();
    error NotAllowed();
    error WrongValue();
    error WrongAmount();
    error WrongSignature();
    error TooEarly();
    error TransferFailed();

    modifier alone() {
        if (entered) revert Reentered();
        entered = true;
        _;
        entered = false;
    }

    /// The channel's id is keccak256(abi.encode(msg.sender, salt)).
    function open(bytes32 salt, address payee, address token, uint256 amount, uint64 challenge)
        external
        payable
        alone
    {
        bytes32 id = keccak256(abi.encode(msg.sender, salt));
        if (channels[id].payer != address(0)) revert AlreadyExists();
        if (payee == address(0)) revert NoPayee();
        channels[id] = Channel(msg.sender, payee, token, 0, 0, challenge, 0, false);
        emit Opened(id, msg.sender, payee, token);
        collect(id, amount);
    }

    function topUp(bytes32 id, uint256 amount) external payable alone {
        Channel storage channel = channels[id];
        if (msg.sender != channel.payer) revert NotAllowed();
        if (channel.closed || channel.closesAt != 0) revert NotOpen();
        collect(id, amount);
    }

    /// Pays the payee what the claim adds to the earlier ones. It sends the payer nothing, so a
    /// payer that refuses money cannot make it fail.
    function redeem(bytes32 id, uint256 amount, uint8 v, bytes32 r, bytes32 s) external alone {
        Channel storage channel = channels[id];
        if (msg.sender != channel.payee) revert NotAllowed();
        if (channel.closed) revert NotOpen();
        if (amount <= channel.redeemed || amount > channel.deposit) revert WrongAmount();
        if (ecrecover(digest(id, amount), v, r, s) != channel.payer) revert WrongSignature();
        uint256 due = amount - channel.redeemed;
        channel.redeemed = amount;
        emit Redeemed(id, amount);
        send(channel.token, channel.payee, due);
    }

    /// Starts the challenge period.
    function requestClose(bytes32 id) external alone {
        Channel storage channel = channels[id];
        if (msg.sender != channel.payer) revert NotAllowed();
        if (channel.closed || channel.closesAt != 0) revert NotOpen();
        channel.closesAt = uint64(block.timestamp) + channel.challenge;
        emit Closing(id, channel.closesAt);
    }

    /// The payee may close at any time, and the payer after the challenge period.
    function close(bytes32 id) external alone {
        Channel storage channel = channels[id];
        if (msg.sender != channel.payee) {
            if (msg.sender != channel.payer) revert NotAllowed();
            if (channel.closesAt == 0 || block.timestamp < channel.closesAt) revert TooEarly();
        }
        if (channel.closed) revert NotOpen();
        uint256 refund = channel.deposit - channel.redeemed;
        channel.closed = true;
        emit Closed(id, refund);
        if (refund > 0) send(channel.token, channel.payer, refund);
    }

    /// Counts what arrives, because some tokens keep a fee.
    function collect(bytes32 id, uint256 amount) private {
        Channel storage channel = channels[id];
        if (msg.value != (channel.token == address(0) ? amount : 0)) revert WrongValue();
        if (channel.token != address(0)) {
            uint256 before = IToken(channel.token).balanceOf(address(this));
            callToken(channel.token, abi.encodeCall(IToken.transferFrom, (msg.sender, address(this), amount)));
            amount = IToken(channel.token).balanceOf(address(this)) - before;
        }
        channel.deposit += amount;
        emit Deposited(id, channel.deposit);
    }

    function send(address token, address to, uint256 amount) private {
        if (token != address(0)) return callToken(token, abi.encodeCall(IToken.transfer, (to, amount)));
        (bool sent,) = to.call{value: amount}("");
        if (!sent) revert TransferFailed();
    }

    /// Some tokens return nothing where the standard has a bool.
    function callToken(address token, bytes memory data) private {
        // solhint-disable-next-line avoid-low-level-calls
        (bool called, bytes memory result) = token.call(data);
        if (!called || (result.length > 0 && !abi.decode(result, (bool)))) revert TransferFailed();
    }

    function digest(bytes32 id, uint256 amount) private view returns (bytes32) {
        bytes32 domain =
            keccak256(abi.encode(DOMAIN, keccak256("Stoa Channels"), keccak256("1"), block.chainid, address(this)));
        return keccak256(abi.encodePacked("\x19\x01", domain, keccak256(abi.encode(CLAIM, id, amount))));
    }
}

interface IToken {
    function transfer(address to, uint256 amount) external returns (bool);
    function transferFrom(address from, address to, uint256 amount) external returns (bool);
    function balanceOf(address owner) external view returns (uint256);
}
